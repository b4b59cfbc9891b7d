{{- $operator := list . "operator" }}
{{- $options := include "dasdec.tlsOptions" . | fromJson }}
{{ include "dasdec.account" $operator }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "dasdec.metadata" $operator | nindent 2 }}
rules:
  - apiGroups: [dasdec.io]
    resources: [edgetopologies]
    verbs: [get, list, watch]
  - apiGroups: [dasdec.io]
    resources: [edgetopologies/status]
    verbs: [patch]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [configmaps, persistentvolumeclaims, services{{ if and $options.tls $options.generateCertificates }}, secrets{{ end }}]
    verbs: [get, list, watch, create, patch, delete]
  {{- if and $options.tls (not $options.generateCertificates) }}
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get]
  {{- end }}
  # It deletes a datacenter's pod that is stuck on an old template, and the workloads of one removed by force.
  # It patches a pod's annotation, so that the kubelet brings it a changed ConfigMap or Secret at once.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch, delete]
  # It lists them to learn why a pod was refused.
  - apiGroups: [""]
    resources: [events]
    verbs: [create, list]
{{- if .Values.workloads.enabled }}
{{- $host := list . "workload-host" }}
---
{{ include "dasdec.account" $host }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "dasdec.metadata" $host | nindent 2 }}
rules:
  # It patches a warm pod's annotation when it gives the pod to a user.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, create, patch, delete]
{{- end }}
