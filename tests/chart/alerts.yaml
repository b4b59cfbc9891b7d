# For `promtool test rules`. Beside each sick series is a healthy one, which must raise nothing.
rule_files: [../../helm/dasdec/rules/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a datacenter stays down, and another only restarts
    input_series:
      - {series: 'up{job="dasdec", topology="t", datacenter="a"}', values: 1 0x9}
      - {series: 'up{job="dasdec", topology="t", datacenter="b"}', values: 1 1 0 1x9}
      - {series: 'dasdec_link_up{topology="t", datacenter="b", neighbour="a"}', values: 1 0x9}
      - {series: 'dasdec_link_up{topology="t", datacenter="c", neighbour="b"}', values: 1 1 0 1x9}
    alert_rule_test:
      - {eval_time: 2m, alertname: DasdecDatacenterDown}
      - {eval_time: 2m, alertname: DasdecLinkDown}
      - eval_time: 3m
        alertname: DasdecDatacenterDown
        exp_alerts:
          - exp_labels: {severity: critical, topology: t, datacenter: a}
            exp_annotations: {summary: a does not answer.}
      - eval_time: 3m
        alertname: DasdecLinkDown
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: b, neighbour: a}
            exp_annotations: {summary: b has no link to a.}

  - name: one datacenter's pod is Pending, one's is deleted, and one is taken out of the topology
    input_series:
      - {series: 'dasdec_topologies{namespace="n"}', values: 1x9}
      - {series: 'dasdec_datacenter_expected{namespace="n", topology="t", datacenter="pending"}', values: 1x9}
      - {series: 'dasdec_datacenter_expected{namespace="n", topology="t", datacenter="deleted"}', values: 1x9}
      - {series: 'dasdec_datacenter_expected{namespace="n", topology="t", datacenter="removed"}', values: 1 stale}
      - {series: 'dasdec_datacenter_expected{namespace="n", topology="t", datacenter="well"}', values: 1x9}
      - {series: 'up{job="dasdec", namespace="n", topology="t", datacenter="deleted"}', values: 1 stale}
      - {series: 'up{job="dasdec", namespace="n", topology="t", datacenter="removed"}', values: 1 stale}
      - {series: 'up{job="dasdec", namespace="n", topology="t", datacenter="well"}', values: 1x9}
    alert_rule_test:
      - {eval_time: 1m, alertname: DasdecDatacenterDown}
      - {eval_time: 5m, alertname: DasdecOperatorDown}
      - eval_time: 3m
        alertname: DasdecDatacenterDown
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", topology: t, datacenter: pending}
            exp_annotations: {summary: pending does not answer.}
          - exp_labels: {severity: critical, namespace: "n", topology: t, datacenter: deleted}
            exp_annotations: {summary: deleted does not answer.}

  - name: every pod is gone, the operator's too
    input_series:
      - {series: 'dasdec_topologies{namespace="n"}', values: 1 stale}
      - {series: 'dasdec_datacenter_expected{namespace="n", topology="t", datacenter="a"}', values: 1 stale}
      - {series: 'up{job="dasdec", namespace="n", topology="t", datacenter="a"}', values: 1 stale}
    alert_rule_test:
      - {eval_time: 2m, alertname: DasdecOperatorDown}
      - eval_time: 3m
        alertname: DasdecDatacenterDown
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", topology: t, datacenter: a}
            exp_annotations: {summary: a does not answer.}
      - eval_time: 3m
        alertname: DasdecOperatorDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: &operator
              summary: The operator does not answer, so nothing renews certificates or says which datacenters should exist.

  - name: of two namespaces, one has lost its operator
    input_series:
      - {series: 'dasdec_topologies{namespace="well"}', values: 0x5}
      - {series: 'up{job="dasdec-operator", namespace="well"}', values: 1x5}
      - {series: 'up{job="dasdec", namespace="alone", topology="t", datacenter="a"}', values: 1x5}
    alert_rule_test:
      - eval_time: 3m
        alertname: DasdecOperatorDown
        exp_alerts:
          - exp_labels: {severity: critical, namespace: alone}
            exp_annotations: *operator

  - name: a volume fills up
    input_series:
      - {series: 'dasdec_serving{topology="t", datacenter="a"}', values: 1 0x5}
      - {series: 'dasdec_serving{topology="t", datacenter="b"}', values: 1x6}
    alert_rule_test:
      - {eval_time: 1m, alertname: DasdecStoreUnwritable}
      - eval_time: 2m
        alertname: DasdecStoreUnwritable
        exp_alerts:
          - exp_labels: {severity: critical, topology: t, datacenter: a}
            exp_annotations: {summary: "a cannot write to its volume, and serves nobody."}

  - name: one topology is overloaded, one is healthy and one is idle
    input_series:
      - {series: 'dasdec_requests_total{topology="full", outcome="placed"}', values: 0+90x20}
      - {series: 'dasdec_requests_total{topology="full", outcome="rejected"}', values: 0+10x20}
      - {series: 'dasdec_requests_total{topology="fine", outcome="placed"}', values: 0+999x20}
      - {series: 'dasdec_requests_total{topology="fine", outcome="rejected"}', values: 0+1x20}
      - {series: 'dasdec_requests_total{topology="idle", outcome="rejected"}', values: 5x20}
      - {series: 'dasdec_decision_seconds_bucket{topology="full", le="0.1"}', values: 0+90x20}
      - {series: 'dasdec_decision_seconds_bucket{topology="full", le="1"}', values: 0+100x20}
      - {series: 'dasdec_decision_seconds_bucket{topology="full", le="+Inf"}', values: 0+100x20}
      - {series: 'dasdec_decision_seconds_bucket{topology="fine", le="0.1"}', values: 0+999x20}
      - {series: 'dasdec_decision_seconds_bucket{topology="fine", le="1"}', values: 0+1000x20}
      - {series: 'dasdec_decision_seconds_bucket{topology="fine", le="+Inf"}', values: 0+1000x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: DasdecRequestsRejected}
      - {eval_time: 9m, alertname: DasdecDecisionsSlow}
      - eval_time: 15m
        alertname: DasdecRequestsRejected
        exp_alerts:
          - exp_labels: {severity: warning, topology: full}
            exp_annotations: {summary: full rejects 10% of requests.}
      - eval_time: 15m
        alertname: DasdecDecisionsSlow
        exp_alerts:
          - exp_labels: {severity: warning, topology: full}
            exp_annotations: {summary: "In full, one decision in a hundred takes more than 500 ms."}

  - name: trouble that lasts, beside trouble that passes with a rollout
    input_series:
      - {series: 'dasdec_stuck_services{topology="t", datacenter="a"}', values: 2x20}
      - {series: 'dasdec_stuck_services{topology="t", datacenter="b"}', values: 2x3 0x16}
      - {series: 'dasdec_invalid_messages_total{topology="t", datacenter="a"}', values: 0+5x20}
      - {series: 'dasdec_invalid_messages_total{topology="t", datacenter="b"}', values: 0 5x19}
    alert_rule_test:
      - {eval_time: 9m, alertname: DasdecServicesStuck}
      - {eval_time: 9m, alertname: DasdecInvalidMessages}
      - eval_time: 15m
        alertname: DasdecServicesStuck
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: a}
            exp_annotations: {summary: "a has 2 services that must leave, and no room for them elsewhere."}
      - eval_time: 15m
        alertname: DasdecInvalidMessages
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: a}
            exp_annotations: {summary: a keeps refusing a neighbour's messages. Their configurations may differ.}

  - name: an HAProxy that stays down, beside one that restarts
    input_series:
      - {series: 'dasdec_gateway_up{topology="t", datacenter="a"}', values: 1 0x5}
      - {series: 'dasdec_gateway_up{topology="t", datacenter="b"}', values: 1 1 0 1x3}
    alert_rule_test:
      - {eval_time: 1m, alertname: DasdecGatewayDown}
      - eval_time: 2m
        alertname: DasdecGatewayDown
        exp_alerts:
          - exp_labels: {severity: critical, topology: t, datacenter: a}
            exp_annotations: {summary: The HAProxy of a does not answer.}

  - name: shedding that goes on, beside a burst
    input_series:
      - {series: 'dasdec_calls_shed_total{topology="t", datacenter="a", call="place"}', values: 0+100x40}
      - {series: 'dasdec_calls_shed_total{topology="t", datacenter="b", call="place"}', values: 0 5000x40}
    alert_rule_test:
      - {eval_time: 4m, alertname: DasdecOverloaded}
      - eval_time: 8m
        alertname: DasdecOverloaded
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: a}
            exp_annotations: {summary: "a is called faster than the tree can answer, and keeps shedding calls."}

  - name: one datacenter soon takes a change, and another goes on refusing it and keeps users aside
    input_series:
      - {series: 'dasdec_config_refused{topology="t", datacenter="a"}', values: 1x20}
      - {series: 'dasdec_config_refused{topology="t", datacenter="b"}', values: 1x3 0x16}
      - {series: 'dasdec_kept_aside_users{topology="t", datacenter="a"}', values: 3x20}
      - {series: 'dasdec_kept_aside_users{topology="t", datacenter="b"}', values: 0x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: DasdecConfigRefused}
      - eval_time: 10m
        alertname: DasdecConfigRefused
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: a}
            exp_annotations: {summary: "a has not taken its new configuration."}
      - eval_time: 10m
        alertname: DasdecUsersKeptAside
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: a}
            exp_annotations: {summary: "a does not serve 3 of its stored users: the topology cannot explain them."}

  - name: one of two datacenters has lost its store
    input_series:
      - {series: 'dasdec_store_lost{topology="t", datacenter="a"}', values: 1x5}
      - {series: 'dasdec_store_lost{topology="t", datacenter="b"}', values: 0x5}
    alert_rule_test:
      - eval_time: 2m
        alertname: DasdecStoreLost
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: a}
            exp_annotations: {summary: "The store of a went missing or back in time."}

  - name: one host's checkpoints go on failing, and another's failed for a moment
    input_series:
      - {series: 'dasdec_checkpoints_failing{topology="t", datacenter="a"}', values: 2x10}
      - {series: 'dasdec_checkpoints_failing{topology="t", datacenter="b"}', values: 1 1 0x8}
    alert_rule_test:
      - {eval_time: 4m, alertname: DasdecCheckpointsFailing}
      - eval_time: 6m
        alertname: DasdecCheckpointsFailing
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: a}
            exp_annotations: {summary: "a cannot checkpoint 2 of its folders, so only it has their latest writes."}

  - name: of certificates for 90 days, one is due, one was not renewed, and one has expired
    input_series:
      - {series: 'dasdec_certificate_expiry_timestamp_seconds{topology="t", datacenter="due", certificate="datacenter"}', values: 2592000x20}
      - {series: 'dasdec_certificate_lifetime_seconds{topology="t", datacenter="due", certificate="datacenter"}', values: 7776000x20}
      - {series: 'dasdec_certificate_expiry_timestamp_seconds{topology="t", datacenter="late", certificate="datacenter"}', values: 1901700x20}
      - {series: 'dasdec_certificate_lifetime_seconds{topology="t", datacenter="late", certificate="datacenter"}', values: 7776000x20}
      - {series: 'dasdec_certificate_expiry_timestamp_seconds{topology="t", datacenter="gone", certificate="datacenter"}', values: 0x20}
      - {series: 'dasdec_certificate_lifetime_seconds{topology="t", datacenter="gone", certificate="datacenter"}', values: 7776000x20}
    alert_rule_test:
      - {eval_time: 14m, alertname: DasdecCertificateExpiring}
      - eval_time: 15m
        alertname: DasdecCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: late, certificate: datacenter}
            exp_annotations: {summary: "At late, the datacenter certificate expires in 22d 0h 0m 0s."}
          - exp_labels: {severity: warning, topology: t, datacenter: gone, certificate: datacenter}
            exp_annotations: {summary: "At gone, the datacenter certificate has expired."}
      - eval_time: 15m
        alertname: DasdecCertificateExpiryImminent
        exp_alerts:
          - exp_labels: {severity: critical, topology: t, datacenter: gone, certificate: datacenter}
            exp_annotations: {summary: "At gone, the datacenter certificate has expired."}

  - name: of enrolled authorities for ten years, one has 400 days left and one has 140
    input_series:
      - {series: 'dasdec_certificate_expiry_timestamp_seconds{topology="t", datacenter="a", certificate="site", site="south"}', values: 34560000x20}
      - {series: 'dasdec_certificate_lifetime_seconds{topology="t", datacenter="a", certificate="site", site="south"}', values: 315360000x20}
      - {series: 'dasdec_certificate_expiry_timestamp_seconds{topology="t", datacenter="a", certificate="site", site="north"}', values: 12096900x20}
      - {series: 'dasdec_certificate_lifetime_seconds{topology="t", datacenter="a", certificate="site", site="north"}', values: 315360000x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: DasdecCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, topology: t, datacenter: a, certificate: site, site: north}
            exp_annotations: {summary: "At a, the site north certificate expires in 140d 0h 0m 0s."}
      - eval_time: 15m
        alertname: DasdecCertificateExpiryImminent
        exp_alerts:
          - exp_labels: {severity: critical, topology: t, datacenter: a, certificate: site, site: north}
            exp_annotations: {summary: "At a, the site north certificate expires in 140d 0h 0m 0s."}
