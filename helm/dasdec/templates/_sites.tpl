{{/* The site that this cluster is, or nothing. */}}
{{- define "dasdec.site" -}}
{{- .Values.site | default (.Values.topology.spec).site | default "" -}}
{{- end }}

{{/* As JSON, this cluster's part of the release's topology, as services/dasdec/model/sites.py finds it: its `top`,
its `poas`, those `dialled` by other sites, and the other sites that are its `neighbours`. */}}
{{- define "dasdec.part" -}}
{{- $entries := (.Values.topology.spec).datacenters | default list -}}
{{- $own := include "dasdec.site" . -}}
{{- $byName := dict -}}
{{- $parents := dict -}}
{{- range $entries -}}
  {{- $_ := set $byName (toString .name) . -}}
  {{- with .parent }}{{ $_ := set $parents (toString .) true }}{{ end -}}
{{- end -}}

{{- $sites := dict -}}
{{- range $name, $entry := $byName -}}
  {{- range until (empty $own | ternary 0 32) -}}
    {{- if or $entry.site (not $entry.parent) }}{{ break }}{{ end -}}
    {{- $entry = get $byName (toString $entry.parent) | default dict -}}
  {{- end -}}
  {{- $_ := set $sites $name (empty $own | ternary "" ($entry.site | default "default")) -}}
{{- end -}}

{{- $tops := list }}{{ $poas := list }}{{ $dialled := list }}{{ $neighbours := list -}}
{{- range $entries -}}
  {{- $name := toString .name -}}
  {{- $site := get $sites $name -}}
  {{- $above := get $sites (toString .parent) -}}
  {{- if eq $site $own -}}
    {{- if or (not .parent) (ne $above $own) }}{{ $tops = append $tops $name }}{{ end -}}
    {{- if and $above (ne $above $own) }}{{ $neighbours = append $neighbours $above }}{{ end -}}
    {{- if not (hasKey $parents $name) }}{{ $poas = append $poas $name }}{{ end -}}
    {{- if and $own .address }}{{ $dialled = append $dialled $name }}{{ end -}}
  {{- else if eq $above $own -}}
    {{- $dialled = append $dialled .parent }}{{ $neighbours = append $neighbours $site -}}
  {{- end -}}
{{- end -}}
{{- dict
  "top" (sortAlpha $tops | first | default "cloud")
  "poas" (empty $entries | ternary (list "poa-0") $poas)
  "dialled" (uniq $dialled)
  "neighbours" (uniq $neighbours)
| toJson -}}
{{- end }}
