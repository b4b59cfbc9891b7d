{{/* The uid of every pod, or nothing where the platform assigns one: OpenShift refuses any other. */}}
{{- define "dasdec.podUser" -}}
{{- $user := .Values.podUser | default "auto" -}}
{{- if not (kindIs "string" $user) }}{{ int64 $user }}
{{- else if and (eq $user "auto") (not (.Capabilities.APIVersions.Has "security.openshift.io/v1")) }}65532
{{- end -}}
{{- end }}

{{/* What every pod of the chart has. With the next, it meets the `restricted` Pod Security level. */}}
{{- define "dasdec.pod" -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  {{- with include "dasdec.podUser" . }}
  runAsUser: {{ . }}
  runAsGroup: {{ . }}
  fsGroup: {{ . }}
  {{- end }}
  seccompProfile: {type: RuntimeDefault}
{{- with .Values.image.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- with .Values.operator.nodeSelector }}
nodeSelector: {{ toJson . }}
{{- end }}
{{- with .Values.operator.tolerations }}
tolerations: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "dasdec.container" -}}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* A volume that goes with its pod. Not an emptyDir, over which `kubectl drain` would refuse the node.
Takes (list $ SIZE). */}}
{{- define "dasdec.passingVolume" -}}
ephemeral:
  volumeClaimTemplate:
    spec:
      accessModes: [ReadWriteOnce]
      resources: {requests: {storage: {{ index . 1 }}}}
      {{- with (first .).Values.datacenter.storage.className }}
      storageClassName: {{ quote . }}
      {{- end }}
{{- end }}

{{/* A pod that calls the release's own topology. Takes (list $ SUBCOMMAND FLAG...). */}}
{{- define "dasdec.callerPod" -}}
{{- $root := first . -}}
{{ include "dasdec.pod" $root }}
automountServiceAccountToken: false
containers:
  - name: {{ index . 1 }}
    image: {{ include "dasdec.image" $root.Values.image | quote }}
    imagePullPolicy: {{ $root.Values.image.pullPolicy }}
    args:
      - operator
      {{- toYaml (rest .) | nindent 6 }}
      - --target={{ include "dasdec.rootService" $root }}.{{ $root.Release.Namespace }}.svc:7700
      {{- with include "dasdec.site" $root }}
      - --site={{ . }}
      {{- end }}
      {{- if include "dasdec.tls" $root }}
      - --tls-dir=/etc/dasdec/tls
      {{- end }}
    resources:
      requests: {cpu: 10m, memory: 64Mi}
      limits: {memory: 256Mi}
    {{- include "dasdec.container" $root | nindent 4 }}
{{- if include "dasdec.tls" $root }}
    volumeMounts: [{name: tls, mountPath: /etc/dasdec/tls}]
volumes:
  - name: tls
    secret: {secretName: {{ $root.Release.Name }}-admin, defaultMode: 0440}
{{- end }}
{{- end }}

{{/* A ServiceAccount, and its binding to the Role of the same name. Takes (list $ COMPONENT). */}}
{{- define "dasdec.account" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "dasdec.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "dasdec.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "dasdec.name" . }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "dasdec.name" . }}, namespace: {{ (first .).Release.Namespace | quote }}}
{{- end }}
