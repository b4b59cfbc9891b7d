{{- if .Values.disruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "dasdec.metadata" (list . "datacenters") | nindent 2 }}
spec:
  selector:
    matchExpressions: [{key: dasdec.io/datacenter, operator: Exists}]
  maxUnavailable: {{ .Values.disruptionBudget.maxUnavailable | default 1 }}
  unhealthyPodEvictionPolicy: AlwaysAllow
{{- end }}
