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
{{- else if .Release.IsUpgrade }}
{{- /* This upgrade deletes the chart's topology, perhaps before an operator has run that disowns the claims. */}}
{{- $topology := lookup "dasdec.io/v1alpha1" "EdgeTopology" .Release.Namespace .Release.Name }}
{{- if eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $topology) .Release.Name }}
{{- range (lookup "v1" "PersistentVolumeClaim" .Release.Namespace "").items }}
{{- if contains $topology.metadata.uid (toJson .metadata.ownerReferences) }}
{{- fail (printf "the claim %s would be deleted with the topology: upgrade with topology.create=true first, and wait until it is Ready" .metadata.name) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
