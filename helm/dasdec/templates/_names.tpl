{{/* The templates here that take a list take (list $ COMPONENT). */}}

{{- define "dasdec.name" -}}
{{- printf "%s-%s" (first .).Release.Name (last .) | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{- define "dasdec.selector" -}}
app.kubernetes.io/name: dasdec
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "dasdec.metadata" -}}
name: {{ include "dasdec.name" . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "dasdec.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{/* Takes a mapping with a repository and a tag. A values file makes a float of a tag that is all digits. */}}
{{- define "dasdec.image" -}}
{{ .repository }}:{{ kindIs "string" .tag | ternary .tag (int64 .tag) }}
{{- end }}

{{/* The root's Service. This must agree with object_name in services/dasdec/operator/naming.py. */}}
{{- define "dasdec.rootService" -}}
{{- $root := "cloud" -}}
{{- range .Values.topology.spec.datacenters }}{{ if not .parent }}{{ $root = .name }}{{ end }}{{ end -}}
{{- $name := printf "%s-%s" .Release.Name $root -}}
{{- if regexMatch "^[0-9]" $name }}{{ $name = printf "dc-%s" $name }}{{ end -}}
{{- if gt (len $name) 52 }}{{ $name = printf "%s-%s" (trunc 43 $name) (sha256sum $name | trunc 8) }}{{ end -}}
{{- $name -}}
{{- end }}
