{{- $self := list . "operator" }}
{{- $user := include "dasdec.podUser" . }}
{{- $options := dict
  "namespace" .Release.Namespace
  "image" (include "dasdec.image" .Values.image)
  "imagePullPolicy" .Values.image.pullPolicy
  "imagePullSecrets" .Values.image.pullSecrets
  "resources" (.Values.datacenter.resources | default dict)
  "storageSize" .Values.datacenter.storage.size
  "storageClass" .Values.datacenter.storage.className
  "podUser" (empty $user | ternary nil (int64 $user))
  "reservedNames" (include "dasdec.reservedNames" . | fromJsonArray)
  "maxDatacenters" .Values.operator.maxDatacenters
  "workloadAccount" (.Values.workloads.enabled | ternary (include "dasdec.name" (list . "workload-host")) "")
  "gatewayImage" (include "dasdec.image" .Values.gateway.image)
  "gatewayResources" (.Values.gateway.resources | default dict)
  "expose" .Values.expose
}}
{{- range $name, $value := include "dasdec.tlsOptions" . | fromJson }}
{{- $_ := set $options $name $value }}
{{- end }}
{{- with .Values.site }}
{{- $_ := set $options "site" . }}
{{- end }}
{{- if .Values.workloads.enabled }}
{{- $_ := set $options "workloadsAllow" (.Values.workloads.allow | default dict) }}
{{- $scratch := .Values.workloads.scratch | default dict }}
{{- if and $scratch.className (not $scratch.emptyDir) }}
{{- fail "remove workloads.scratch.className: a scratch folder is an emptyDir. For a claimed one, give the template an ephemeral volume, and name its path in DASDEC_SCRATCH_DIR" }}
{{- end }}
{{- if and $scratch.size (not $scratch.emptyDir) }}
{{- $_ := set $options "scratchSize" (toString $scratch.size) }}
{{- end }}
{{- range $name, $storage := .Values.state }}
{{- $_ := set $options $name $storage }}
{{- end }}
{{- end }}
{{- $options = toPrettyJson $options }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dasdec.metadata" $self | nindent 2 }}
data:
  options.json: |
    {{- $options | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dasdec.metadata" $self | nindent 2 }}
spec:
  # There is no leader election, so a new operator waits for the old one to go.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "dasdec.selector" $self | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "dasdec.selector" $self | nindent 8 }}
      annotations:
        dasdec.io/config-digest: {{ sha256sum $options | quote }}
    spec:
      {{- include "dasdec.pod" . | nindent 6 }}
      serviceAccountName: {{ include "dasdec.name" $self }}
      terminationGracePeriodSeconds: 10
      containers:
        - name: operator
          image: {{ include "dasdec.image" .Values.image | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - run
            - --config=/etc/dasdec/options.json
            - --health-listen=0.0.0.0:8080
            - --metrics-listen=0.0.0.0:9090
          env: [{name: TMPDIR, value: /dev/shm}]  # not an emptyDir, over which `kubectl drain` would refuse the node
          ports: [{name: health, containerPort: 8080}, {name: metrics, containerPort: 9090}]
          startupProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{ toJson .Values.operator.resources }}
          {{- include "dasdec.container" . | nindent 10 }}
          volumeMounts:
            - {name: config, mountPath: /etc/dasdec}
      volumes:
        - {name: config, configMap: {name: {{ include "dasdec.name" $self }}}}
