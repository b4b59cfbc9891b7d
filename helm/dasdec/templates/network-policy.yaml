{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dasdec.metadata" (list . "datacenters") | nindent 2 }}
spec:
  podSelector:
    matchExpressions: [{key: dasdec.io/datacenter, operator: Exists}]
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: grpc, protocol: TCP}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: dasdec}
            matchExpressions:
              - {key: app.kubernetes.io/component, operator: In, values: [datacenter, operator, traffic, test]}
        {{- with .Values.networkPolicy.clients }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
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
      from:
        - podSelector:
            matchLabels:
              {{- include "dasdec.selector" (list . "prometheus") | nindent 14 }}
        {{- with .Values.networkPolicy.scrapers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- $dialled := (include "dasdec.part" . | fromJson).dialled }}
{{- if and (include "dasdec.site" .) (or $dialled (not .Values.topology.create)) }}
{{- if not (or .Values.tls.enabled .Values.networkPolicy.sites) }}
{{- fail "without tls.enabled, list in networkPolicy.sites where the other sites' connections come from" }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dasdec.metadata" (list . "sites") | nindent 2 }}
spec:
  podSelector:
    {{- if .Values.topology.create }}
    matchLabels: {dasdec.io/topology: {{ .Release.Name | quote }}}
    matchExpressions: [{key: dasdec.io/datacenter, operator: In, values: {{ toJson $dialled }}}]
    {{- else }}
    matchExpressions: [{key: dasdec.io/datacenter, operator: Exists}]
    {{- end }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: grpc, protocol: TCP}]
      {{- with .Values.networkPolicy.sites }}
      from: {{ toJson . }}
      {{- end }}
{{- end }}
---
# Nobody calls the operator. The kubelet's probes are not subject to policy.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dasdec.metadata" (list . "operator") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "dasdec.selector" (list . "operator") | nindent 6 }}
  policyTypes: [Ingress]
{{- end }}
