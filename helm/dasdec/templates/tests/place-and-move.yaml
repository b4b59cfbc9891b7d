{{- if .Values.topology.create }}
{{- $self := list . "test" }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "dasdec.metadata" $self | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  {{- include "dasdec.callerPod" $self | nindent 2 }}
{{- end }}
