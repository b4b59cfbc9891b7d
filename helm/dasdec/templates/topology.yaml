{{- if .Values.topology.create }}
{{- $spec := .Values.topology.spec }}
{{- /* Helm merges the user's values into ours, so a listed tree arrives together with the default one. */}}
{{- if $spec.datacenters }}{{ $spec = omit $spec "fatTree" }}{{ end }}
apiVersion: dasdec.io/v1alpha1
kind: EdgeTopology
metadata:
  name: {{ .Release.Name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "dasdec.selector" (list . "topology") | nindent 4 }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
