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

{{/* A Service's name must begin with a letter, and a release's need not. */}}
{{- define "dasdec.serviceName" -}}
{{- regexReplaceAll "^([0-9])" (include "dasdec.name" .) "dc-${1}" | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{- define "dasdec.serviceMetadata" -}}
{{ include "dasdec.metadata" . | fromYaml | merge (dict "name" (include "dasdec.serviceName" .)) | toYaml }}
{{- end }}

{{/* As JSON, the names of the chart's Services and ConfigMaps, which no datacenter gets even while they are off. */}}
{{- define "dasdec.reservedNames" -}}
{{- $names := list -}}
{{- range list "operator" "prometheus" "grafana" "dashboards" -}}
{{- $names = concat $names (list (include "dasdec.name" (list $ .)) (include "dasdec.serviceName" (list $ .))) -}}
{{- end -}}
{{- uniq $names | toJson -}}
{{- end }}

{{/* The top datacenter's Service: its usual name or its first spare, as services/dasdec/operator/naming.py would choose. */}}
{{- define "dasdec.rootService" -}}
{{- $root := (include "dasdec.part" . | fromJson).top -}}
{{- $name := regexReplaceAll "^([0-9])" (printf "%s-%s" .Release.Name $root) "dc-${1}" -}}
{{- $spare := printf "%s-%s" (trunc 43 $name) (printf "%s/%s/0" .Release.Name $root | sha256sum | trunc 8) -}}
{{- if gt (len $name) 52 }}{{ $name = printf "%s-%s" (trunc 43 $name) (sha256sum $name | trunc 8) }}{{ end -}}
{{- $holder := lookup "v1" "Service" .Release.Namespace $name | dig "metadata" "labels" "dasdec.io/topology" "" -}}
{{- $taken := or $holder (has $name (include "dasdec.reservedNames" . | fromJsonArray)) -}}
{{- if and (ne $holder .Release.Name) (or $taken (lookup "v1" "Service" .Release.Namespace $spare)) -}}
{{- $name = $spare -}}
{{- end -}}
{{- $name -}}
{{- end }}
