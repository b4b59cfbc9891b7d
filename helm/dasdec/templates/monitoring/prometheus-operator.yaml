{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "dasdec.metadata" (list . "datacenters") | nindent 2 }}
    {{- range $key, $value := $monitoring.podMonitor.labels }}
    {{ $key }}: {{ quote $value }}
    {{- end }}
spec:
  selector:
    matchExpressions: [{key: dasdec.io/datacenter, operator: Exists}]
  podMetricsEndpoints:
    - port: metrics
      interval: {{ $monitoring.scrapeInterval }}
      honorLabels: true
      relabelings:
        - {targetLabel: job, replacement: dasdec, action: replace}
        - {sourceLabels: [__meta_kubernetes_pod_label_dasdec_io_topology], targetLabel: topology, action: replace}
        - {sourceLabels: [__meta_kubernetes_pod_label_dasdec_io_datacenter], targetLabel: datacenter, action: replace}
        - {sourceLabels: [__meta_kubernetes_pod_name], targetLabel: instance, action: replace}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "dasdec.metadata" (list . "operator") | nindent 2 }}
    {{- range $key, $value := $monitoring.podMonitor.labels }}
    {{ $key }}: {{ quote $value }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "dasdec.selector" (list . "operator") | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ $monitoring.scrapeInterval }}
      relabelings:
        - {targetLabel: job, replacement: dasdec-operator, action: replace}
{{- end }}
{{- if $monitoring.rules.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "dasdec.metadata" (list . "alerts") | nindent 2 }}
    {{- range $key, $value := $monitoring.rules.labels }}
    {{ $key }}: {{ quote $value }}
    {{- end }}
spec:
  {{- include "dasdec.alerts" . | nindent 2 }}
{{- end }}
