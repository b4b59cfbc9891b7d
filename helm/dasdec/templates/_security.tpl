{{/* "true", or nothing if the user has turned TLS off. */}}
{{- define "dasdec.tls" -}}
{{- if ne (toString .Values.tls.enabled) "false" }}true{{ end -}}
{{- end }}

{{/* As JSON, the operator's options for TLS. A plain `helm upgrade --set` drops the earlier values, and must loosen
nothing. So for a value that is not given, an install that has TLS keeps what it has. */}}
{{- define "dasdec.tlsOptions" -}}
{{- $options := dict "plaintextPortForward" true "generateCertificates" true "certificateDays" 90 -}}
{{- $live := lookup "v1" "ConfigMap" .Release.Namespace (include "dasdec.name" (list . "operator")) -}}
{{- $before := $live | dig "data" "options.json" "{}" | fromJson -}}
{{- if $before.tls -}}
  {{- range keys $options }}{{ $_ := set $options . (get $before . | default false) }}{{ end -}}
{{- end -}}
{{- if .Values.tls.enabled }}{{ $_ := set $options "plaintextPortForward" false }}{{ end -}}
{{- $names := dict "plaintextPortForward" "plaintextPortForward" "generate" "generateCertificates" "days" "certificateDays" -}}
{{- range $name, $value := omit .Values.tls "enabled" -}}
  {{- if not (kindIs "invalid" $value) }}{{ $_ := set $options (get $names $name) $value }}{{ end -}}
{{- end -}}
{{- set $options "tls" (include "dasdec.tls" . | eq "true") | toJson -}}
{{- end }}

{{/* As JSON, the NetworkPolicy peers from which other sites may dial. With none given, it keeps those it has. */}}
{{- define "dasdec.sitePeers" -}}
{{- $live := lookup "networking.k8s.io/v1" "NetworkPolicy" .Release.Namespace (include "dasdec.name" (list . "sites")) -}}
{{- $before := $live | dig "spec" "ingress" (list dict) | first | dig "from" list -}}
{{- .Values.networkPolicy.sites | default $before | toJson -}}
{{- end }}

{{/* The start of a NetworkPolicy, up to its selector. Takes (list $ NAME). */}}
{{- define "dasdec.policy" -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dasdec.metadata" . | nindent 2 }}
spec:
  policyTypes: [Ingress]
{{- end }}

{{/* As JSON, the NetworkPolicy peer that is one of the chart's own pods. A workload's template could give it the same
labels, but cannot shed dasdec.io/host. Takes (list $ COMPONENT). */}}
{{- define "dasdec.peer" -}}
{{- $noWorkload := list (dict "key" "dasdec.io/host" "operator" "DoesNotExist") -}}
{{- dict "podSelector" (dict "matchLabels" (include "dasdec.selector" . | fromYaml) "matchExpressions" $noWorkload) | toJson -}}
{{- end }}
