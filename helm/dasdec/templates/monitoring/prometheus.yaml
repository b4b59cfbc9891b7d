{{- define "dasdec.prometheusConfig" -}}
global:
  scrape_interval: {{ .Values.monitoring.scrapeInterval }}
  evaluation_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: dasdec
    honor_labels: true
    kubernetes_sd_configs:
      - role: pod
        namespaces: {names: [{{ .Release.Namespace | quote }}]}
        selectors: [{role: pod, label: dasdec.io/datacenter}]
    relabel_configs:
      - {source_labels: [__meta_kubernetes_pod_container_port_name], regex: metrics, action: keep}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      - {source_labels: [__meta_kubernetes_pod_label_dasdec_io_topology], target_label: topology}
      - {source_labels: [__meta_kubernetes_pod_label_dasdec_io_datacenter], target_label: datacenter}
      # Unlike its address, a pod's name survives a restart, and so its series go on.
      - {source_labels: [__meta_kubernetes_pod_name], target_label: instance}
  - job_name: dasdec-operator
    kubernetes_sd_configs:
      - role: pod
        namespaces: {names: [{{ .Release.Namespace | quote }}]}
        selectors: [{role: pod, label: "app.kubernetes.io/name=dasdec,app.kubernetes.io/component=operator"}]
    relabel_configs:
      - {source_labels: [__meta_kubernetes_pod_container_port_name], regex: metrics, action: keep}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
{{- end }}

{{/* The rules, which then miss this namespace's operator even where a Prometheus sees those of others. */}}
{{- define "dasdec.alerts" -}}
{{- $own := printf "absent(dasdec_topologies{namespace=%q})" .Release.Namespace -}}
{{- .Files.Get "rules/alerts.yaml" | replace "absent(dasdec_topologies)" $own -}}
{{- end }}

{{- if .Values.monitoring.enabled }}
{{- $self := list . "prometheus" }}
{{- $values := .Values.monitoring.prometheus }}
{{- $config := include "dasdec.prometheusConfig" . }}
{{- $alerts := include "dasdec.alerts" . }}
{{ include "dasdec.account" $self }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "dasdec.metadata" $self | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dasdec.metadata" $self | nindent 2 }}
data:
  prometheus.yaml: |
    {{- $config | nindent 4 }}
  alerts.yaml: |
    {{- $alerts | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "dasdec.serviceMetadata" $self | nindent 2 }}
spec:
  selector:
    {{- include "dasdec.selector" $self | nindent 4 }}
  ports: [{name: http, port: 9090, targetPort: http, appProtocol: http}]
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
        dasdec.io/config-digest: {{ print $config $alerts | sha256sum | quote }}
    spec:
      {{- include "dasdec.pod" . | nindent 6 }}
      serviceAccountName: {{ include "dasdec.name" $self }}
      containers:
        - name: prometheus
          image: {{ include "dasdec.image" $values.image | quote }}
          args:
            - --config.file=/etc/dasdec/prometheus.yaml
            - --storage.tsdb.path=/data
            - --storage.tsdb.retention.time={{ $values.retention }}
          ports: [{name: http, containerPort: 9090}]
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
            periodSeconds: 3
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /-/healthy, port: http}
            timeoutSeconds: 5
            failureThreshold: 12
          resources: {{ toJson $values.resources }}
          {{- include "dasdec.container" . | nindent 10 }}
          volumeMounts:
            - {name: config, mountPath: /etc/dasdec}
            - {name: data, mountPath: /data}
      volumes:
        - {name: config, configMap: {name: {{ include "dasdec.name" $self }}}}
        - name: data
          {{- include "dasdec.passingVolume" (list . $values.storageSize) | nindent 10 }}
{{- end }}
