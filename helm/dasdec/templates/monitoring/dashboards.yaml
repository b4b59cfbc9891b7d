{{- $monitoring := .Values.monitoring }}
{{- if or $monitoring.dashboards.enabled (and $monitoring.enabled $monitoring.grafana.enabled) }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dasdec.metadata" (list . "dashboards") | nindent 2 }}
  {{- if $monitoring.dashboards.enabled }}
    {{- range $key, $value := $monitoring.dashboards.labels }}
    {{ $key }}: {{ quote $value }}
    {{- end }}
  {{- end }}
data:
  {{- /* The sidecar writes every chart's files into one folder, hence the prefix. */}}
  {{- range $path, $_ := .Files.Glob "dashboards/*.json" }}
  dasdec-{{ base $path }}: |
    {{- $.Files.Get $path | nindent 4 }}
  {{- end }}
{{- end }}
