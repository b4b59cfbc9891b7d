{{- if and .Values.monitoring.enabled .Values.monitoring.grafana.enabled }}
{{- $self := list . "grafana" }}
{{- $values := .Values.monitoring.grafana }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dasdec.metadata" $self | nindent 2 }}
data:
  datasources.yaml: |
    apiVersion: 1
    datasources:
      - name: Prometheus
        uid: prometheus
        type: prometheus
        access: proxy
        url: http://{{ include "dasdec.serviceName" (list . "prometheus") }}:9090
        isDefault: true
        jsonData: {timeInterval: {{ .Values.monitoring.scrapeInterval }}}
  dashboards.yaml: |
    apiVersion: 1
    providers:
      - name: dasdec
        type: file
        options: {path: /etc/dasdec/dashboards}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "dasdec.serviceMetadata" $self | nindent 2 }}
spec:
  selector:
    {{- include "dasdec.selector" $self | nindent 4 }}
  ports: [{name: http, port: 3000, targetPort: http, appProtocol: http}]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dasdec.metadata" $self | nindent 2 }}
spec:
  replicas: 1
  selector:
    matchLabels:
      {{- include "dasdec.selector" $self | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "dasdec.selector" $self | nindent 8 }}
      annotations:
        dasdec.io/scrape-interval: {{ .Values.monitoring.scrapeInterval }}
    spec:
      {{- include "dasdec.pod" . | nindent 6 }}
      automountServiceAccountToken: false
      containers:
        - name: grafana
          image: {{ include "dasdec.image" $values.image | quote }}
          env:
            - {name: TMPDIR, value: /dev/shm}
            # Anyone may look, and nobody can log in: there is no password to leave at its default.
            - {name: GF_AUTH_ANONYMOUS_ENABLED, value: "true"}
            - {name: GF_AUTH_ANONYMOUS_ORG_ROLE, value: Viewer}
            - {name: GF_AUTH_BASIC_ENABLED, value: "false"}
            - {name: GF_AUTH_DISABLE_LOGIN_FORM, value: "true"}
            - {name: GF_AUTH_DISABLE_LOGIN, value: "true"}
            - {name: GF_ANALYTICS_REPORTING_ENABLED, value: "false"}
            - {name: GF_PLUGINS_PREINSTALL_DISABLED, value: "true"}
            - {name: GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH, value: /etc/dasdec/dashboards/overview.json}
          ports: [{name: http, containerPort: 3000}]
          readinessProbe:
            httpGet: {path: /api/health, port: http}
            periodSeconds: 3
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /api/health, port: http}
            timeoutSeconds: 5
            failureThreshold: 30
          resources: {{ toJson $values.resources }}
          {{- include "dasdec.container" . | nindent 10 }}
          volumeMounts:
            - {name: datasources, mountPath: /etc/grafana/provisioning/datasources}
            - {name: providers, mountPath: /etc/grafana/provisioning/dashboards}
            - {name: dashboards, mountPath: /etc/dasdec/dashboards}
            - {name: data, mountPath: /var/lib/grafana}
      volumes:
        - name: datasources
          configMap:
            name: {{ include "dasdec.name" $self }}
            items: [{key: datasources.yaml, path: datasources.yaml}]
        - name: providers
          configMap:
            name: {{ include "dasdec.name" $self }}
            items: [{key: dashboards.yaml, path: dashboards.yaml}]
        - name: dashboards
          configMap:
            name: {{ include "dasdec.name" (list . "dashboards") }}
            items:
              - {key: dasdec-overview.json, path: overview.json}
              - {key: dasdec-datacenter.json, path: datacenter.json}
              - {key: dasdec-gateways.json, path: gateways.json}
        - name: data
          {{- include "dasdec.passingVolume" (list . "1Gi") | nindent 10 }}
{{- end }}
