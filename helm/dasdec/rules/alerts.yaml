groups:
  - name: dasdec
    rules:
      # A pod that is Pending or gone has no `up`, so the operator says which should exist. While the operator is gone
      # too, what it said last holds.
      - alert: DasdecDatacenterDown
        expr: |
          group by (namespace, topology, datacenter) (
            dasdec_datacenter_expected
              or (last_over_time(dasdec_datacenter_expected[1h]) unless on (namespace) dasdec_topologies)
              or up{job="dasdec"}
          ) unless on (namespace, topology, datacenter) up{job="dasdec"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.datacenter }} does not answer."

      - alert: DasdecOperatorDown
        expr: |
          (group by (namespace) (up{job=~"dasdec|dasdec-operator"}) unless on (namespace) dasdec_topologies)
            or on () absent(dasdec_topologies)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The operator does not answer, so nothing renews certificates or says which datacenters should exist.

      - alert: DasdecLinkDown
        expr: max by (namespace, topology, datacenter, neighbour) (dasdec_link_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.datacenter }} has no link to {{ $labels.neighbour }}."

      - alert: DasdecStoreUnwritable
        expr: max by (namespace, topology, datacenter) (dasdec_serving) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.datacenter }} cannot write to its volume, and serves nobody."

      - alert: DasdecRequestsRejected
        expr: |
          sum by (namespace, topology) (rate(dasdec_requests_total{outcome="rejected"}[5m]))
            / sum by (namespace, topology) (rate(dasdec_requests_total[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.topology }} rejects {{ $value | humanizePercentage }} of requests."

      - alert: DasdecDecisionsSlow
        expr: |
          histogram_quantile(0.99, sum by (namespace, topology, le) (rate(dasdec_decision_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "In {{ $labels.topology }}, one decision in a hundred takes more than 500 ms."

      - alert: DasdecOverloaded
        expr: sum by (namespace, topology, datacenter) (rate(dasdec_calls_shed_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.datacenter }} is called faster than the tree can answer, and keeps shedding calls."

      - alert: DasdecServicesStuck
        expr: max by (namespace, topology, datacenter) (dasdec_stuck_services) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.datacenter }} has {{ $value }} services that must leave, and no room for them elsewhere."

      - alert: DasdecGatewayDown
        expr: max by (namespace, topology, datacenter) (dasdec_gateway_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The HAProxy of {{ $labels.datacenter }} does not answer."

      - alert: DasdecInvalidMessages
        expr: sum by (namespace, topology, datacenter) (rate(dasdec_invalid_messages_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.datacenter }} keeps refusing a neighbour's messages. Their configurations may differ."

      - alert: DasdecConfigRefused
        expr: max by (namespace, topology, datacenter) (dasdec_config_refused) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.datacenter }} has not taken its new configuration."

      - alert: DasdecStoreLost
        expr: max by (namespace, topology, datacenter) (dasdec_store_lost) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.datacenter }} went missing or back in time."

      - alert: DasdecUsersKeptAside
        expr: max by (namespace, topology, datacenter) (dasdec_kept_aside_users) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.datacenter }} does not serve {{ $value }} of its stored users: the topology cannot explain them."

      - alert: DasdecCheckpointsFailing
        expr: max by (namespace, topology, datacenter) (dasdec_checkpoints_failing) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.datacenter }} cannot checkpoint {{ $value }} of its folders, so only it has their latest writes."

      # Renewal is due with a third of a certificate's life left, so at a quarter it has been missed.
      - alert: DasdecCertificateExpiring
        expr: |
          min by (namespace, topology, datacenter, certificate, site) (
            dasdec_certificate_expiry_timestamp_seconds - time()
              < clamp_max(dasdec_certificate_lifetime_seconds / 4, 365 * 86400)
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: &expiry >-
            At {{ $labels.datacenter }}, the {{ $labels.certificate }}{{ with $labels.site }} {{ . }}{{ end }} certificate
            {{ if gt $value 0.0 }}expires in {{ $value | humanizeDuration }}{{ else }}has expired{{ end }}.

      # Another site changes to its new authority 120 days before the old one ends.
      - alert: DasdecCertificateExpiryImminent
        expr: |
          min by (namespace, topology, datacenter, certificate, site) (
            dasdec_certificate_expiry_timestamp_seconds - time()
              < clamp_max(dasdec_certificate_lifetime_seconds / 20, 150 * 86400)
          )
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: *expiry
