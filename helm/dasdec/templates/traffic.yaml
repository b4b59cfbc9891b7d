{{- if .Values.traffic.enabled }}
{{- if not .Values.topology.create }}
{{- fail "traffic.enabled sends users to the chart's own topology, so it needs topology.create" }}
{{- end }}
{{- $self := list . "traffic" }}
{{- $flags := list (printf "--users=%v" .Values.traffic.users) (printf "--stay=%v" .Values.traffic.staySeconds) }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dasdec.metadata" $self | nindent 2 }}
spec:
  # Two at once would move the same users.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "dasdec.selector" $self | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "dasdec.selector" $self | nindent 8 }}
    spec:
      {{- include "dasdec.callerPod" (concat $self $flags) | nindent 6 }}
{{- end }}
