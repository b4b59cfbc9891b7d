{{- if .Values.networkPolicy.enabled }}
{{- $labelled := dict "podSelector" (dict "matchLabels" (dict "dasdec.io/client" "true")) }}
{{- $clients := prepend (.Values.networkPolicy.clients | default list) $labelled }}
{{- $scrapers := .Values.networkPolicy.scrapers | default list }}
{{- $metrics := prepend $scrapers (include "dasdec.peer" (list . "prometheus") | fromJson) }}
{{- /* The kubelet's probes and port-forwards are not subject to policy. */}}
{{ include "dasdec.policy" (list . "datacenters") }}
  podSelector:
    matchExpressions: [{key: dasdec.io/datacenter, operator: Exists}]
  ingress:
    - ports: [{port: grpc, protocol: TCP}]
      from:
        - podSelector:
            matchExpressions: [{key: dasdec.io/datacenter, operator: Exists}]
        {{- range list "operator" "traffic" "test" }}
        - {{ include "dasdec.peer" (list $ .) }}
        {{- end }}
        {{- toYaml $clients | nindent 8 }}
    # Devices are strangers. Only a PoA with a gateway has this port.
    - ports: [{port: gateway, protocol: TCP}]
    {{- if .Values.workloads.enabled }}
    # A new instance fetches its state from another site through its own datacenter.
    - ports: [{port: handoff, protocol: TCP}]
      from:
        - podSelector:
            matchExpressions: [{key: dasdec.io/host, operator: Exists}]
    {{- end }}
    - ports: [{port: metrics, protocol: TCP}]
      from: {{ toJson $metrics }}

{{- $dialled := (include "dasdec.part" . | fromJson).dialled }}
{{- if and (include "dasdec.site" .) (or $dialled (not .Values.topology.create)) }}
{{- $sites := include "dasdec.sitePeers" . | fromJsonArray }}
{{- if not (or (include "dasdec.tls" .) $sites) }}
{{- fail "with tls.enabled=false, list in networkPolicy.sites where the other sites' connections come from" }}
{{- end }}
---
{{ include "dasdec.policy" (list . "sites") }}
  podSelector:
    {{- if .Values.topology.create }}
    matchLabels: {dasdec.io/topology: {{ .Release.Name | quote }}}
    matchExpressions: [{key: dasdec.io/datacenter, operator: In, values: {{ toJson $dialled }}}]
    {{- else }}
    matchExpressions: [{key: dasdec.io/datacenter, operator: Exists}]
    {{- end }}
  ingress:
    - ports: [{port: grpc, protocol: TCP}]
      {{- with $sites }}
      from: {{ toJson . }}
      {{- end }}
{{- end }}

{{- /* Also with workloads off, since their pods outlast an upgrade that drops that value. The chart cannot know the
names of the topologies that the user applies, so those share one policy. */}}
{{- range $name, $operator := dict "workloads" "In" "other-workloads" "NotIn" }}
{{- $topology := dict "key" "dasdec.io/topology" "operator" $operator "values" (list $.Release.Name) | toJson }}
---
{{ include "dasdec.policy" (list $ $name) }}
  podSelector:
    matchExpressions: [{key: dasdec.io/host, operator: Exists}, {{ $topology }}]
  ingress:
    - from:
        # Gateways and tunnels, which are in the datacenters' pods, and a host that calls a stateful pod's freezer.
        - podSelector:
            matchExpressions: [{key: dasdec.io/datacenter, operator: Exists}, {{ $topology }}]
        # A successor, for the state.
        - podSelector:
            matchExpressions: [{key: dasdec.io/host, operator: Exists}, {{ $topology }}]
        # With no gateway, a client calls an instance's endpoint itself.
        {{- toYaml $clients | nindent 8 }}
{{- end }}
---
{{ include "dasdec.policy" (list . "operator") }}
  podSelector:
    matchLabels:
      {{- include "dasdec.selector" (list . "operator") | nindent 6 }}
  ingress:
    - ports: [{port: metrics, protocol: TCP}]
      from: {{ toJson $metrics }}

{{- if .Values.monitoring.enabled }}
---
{{ include "dasdec.policy" (list . "prometheus") }}
  podSelector:
    matchLabels:
      {{- include "dasdec.selector" (list . "prometheus") | nindent 6 }}
  ingress:
    - ports: [{port: http, protocol: TCP}]
      from: {{ include "dasdec.peer" (list . "grafana") | fromJson | prepend $scrapers | toJson }}
{{- if .Values.monitoring.grafana.enabled }}
---
{{ include "dasdec.policy" (list . "grafana") }}
  podSelector:
    matchLabels:
      {{- include "dasdec.selector" (list . "grafana") | nindent 6 }}
  {{- with $scrapers }}
  ingress:
    - ports: [{port: http, protocol: TCP}]
      from: {{ toJson . }}
  {{- end }}
{{- end }}
{{- end }}
{{- end }}
