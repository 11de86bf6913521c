# Run with `promtool test rules alerts.test.yml`. The samples are one minute apart.
rule_files: [alerts.yml]
tests:
  - name: a healthy daemon fires nothing
    interval: 1m
    input_series:
      - {series: 'up{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'up{job="node", instance="b"}', values: 0x30}
      - {series: 'nmmcp_storage_failed{job="nmmcp", instance="a"}', values: 0x30}
      - {series: 'nmmcp_storage_warning{job="nmmcp", instance="a"}', values: 0x30}
      - {series: 'nmmcp_plan_failed{job="nmmcp", instance="a"}', values: 0x30}
      - {series: 'nmmcp_plan_halted{job="nmmcp", instance="a"}', values: 0x30}
      - {series: 'nmmcp_congested_links{job="nmmcp", instance="a"}', values: 0x30}
      - {series: 'nmmcp_recommended_changes{job="nmmcp", instance="a"}', values: 0x30}
      - {series: 'nmmcp_mitigation_failed{job="nmmcp", instance="a"}', values: 0x30}
      - {series: 'nmmcp_traffic_sources_lost{job="nmmcp", instance="a"}', values: 0x30}
      - {series: 'nmmcp_traffic_stale_links{job="nmmcp", instance="a"}', values: 0x30}
      - {series: 'nmmcp_traffic_rejected_values_total{job="nmmcp", reason="negative"}', values: 2x30}
      - {series: 'nmmcp_reservations{job="nmmcp", state="up"}', values: 9x30}
      - {series: 'nmmcp_reservations{job="nmmcp", state="down"}', values: 0x30}
      - {series: 'nmmcp_unprotected_reservations{job="nmmcp"}', values: 0x30}
      - {series: 'nmmcp_reservation_installs{job="nmmcp", install_state="installed"}', values: 9x30}
      - {series: 'nmmcp_peers{job="nmmcp", protocol="pcep", state="up"}', values: 2x30}
      - {series: 'nmmcp_answers_total{job="nmmcp", status="found"}', values: 0+60x30}
      - {series: 'nmmcp_answers_total{job="nmmcp", status="unknown"}', values: 3x30}
      - {series: 'nmmcp_call_duration_seconds_bucket{method="route", le="0.001"}', values: 0+60x30}
      - {series: 'nmmcp_call_duration_seconds_bucket{method="route", le="+Inf"}', values: 0+60x30}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS[30m])', eval_time: 30m, exp_samples: []}

  - name: a reroute and a reconnection that end within minutes fire nothing
    interval: 1m
    input_series:
      - {series: 'up{job="nmmcp", instance="a"}', values: 1 0 1x28}
      - {series: 'nmmcp_reservations{job="nmmcp", state="down"}', values: 0 1 0x28}
      - {series: 'nmmcp_reservations{job="nmmcp", state="degraded"}', values: 0 1x3 0x25}
      - {series: 'nmmcp_reservations{job="nmmcp", state="searching"}', values: 0 50x3 0x25}
      - {series: 'nmmcp_unprotected_reservations{job="nmmcp"}', values: 0 4x10 0x18}
      - {series: 'nmmcp_reservation_installs{job="nmmcp", install_state="pending"}', values: 0 50x3 0x25}
      - {series: 'nmmcp_peers{job="nmmcp", protocol="pcep", state="down"}', values: 0 1x3 0x25}
      - {series: 'nmmcp_answers_total{job="nmmcp", status="unknown"}', values: 0 1x29}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', eval_time: 30m, exp_samples: []}

  - name: each lasting fault fires its alert
    interval: 1m
    input_series:
      - {series: 'up{job="nmmcp", instance="b"}', values: 0x30}
      - {series: 'nmmcp_storage_failed{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'nmmcp_storage_warning{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'nmmcp_plan_failed{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'nmmcp_plan_halted{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'nmmcp_congested_links{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'nmmcp_recommended_changes{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'nmmcp_mitigation_failed{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'nmmcp_traffic_sources_lost{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'nmmcp_traffic_stale_links{job="nmmcp", instance="a"}', values: 1x30}
      - {series: 'nmmcp_traffic_rejected_values_total{job="nmmcp", reason="negative"}', values: 0+1x30}
      - {series: 'nmmcp_reservations{job="nmmcp", state="down"}', values: 1x30}
      - {series: 'nmmcp_reservations{job="nmmcp", state="degraded"}', values: 1x30}
      - {series: 'nmmcp_reservations{job="nmmcp", state="searching"}', values: 1x30}
      - {series: 'nmmcp_unprotected_reservations{job="nmmcp"}', values: 1x30}
      - {series: 'nmmcp_reservation_installs{job="nmmcp", install_state="rejected"}', values: 1x30}
      - {series: 'nmmcp_reservation_installs{job="nmmcp", install_state="pending"}', values: 1x30}
      - {series: 'nmmcp_peers{job="nmmcp", protocol="feed", state="suspect"}', values: 1x30}
      - {series: 'nmmcp_peers{job="nmmcp", protocol="pcep", state="down"}', values: 1x30}
      - {series: 'nmmcp_peers{job="nmmcp", protocol="bgp-ls", state="connecting"}', values: 1x30}
      - {series: 'nmmcp_answers_total{job="nmmcp", status="unknown"}', values: 0+1x30}
      - {series: 'nmmcp_call_duration_seconds_bucket{method="route", le="0.01"}', values: 0+50x30}
      - {series: 'nmmcp_call_duration_seconds_bucket{method="route", le="0.1"}', values: 0+60x30}
      - {series: 'nmmcp_call_duration_seconds_bucket{method="route", le="+Inf"}', values: 0+60x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="NmmcpUnreachable"}', value: 1}
          - {labels: '{alertname="NmmcpStorageFailed"}', value: 1}
          - {labels: '{alertname="NmmcpStorageWarning"}', value: 1}
          - {labels: '{alertname="NmmcpPoliciesDown"}', value: 1}
          - {labels: '{alertname="NmmcpPoliciesDegraded"}', value: 1}
          - {labels: '{alertname="NmmcpPoliciesSearching"}', value: 1}
          - {labels: '{alertname="NmmcpPoliciesUnprotected"}', value: 1}
          - {labels: '{alertname="NmmcpInstallRejected"}', value: 1}
          - {labels: '{alertname="NmmcpInstallPending"}', value: 1}
          - {labels: '{alertname="NmmcpReportSuspect"}', value: 1}
          - {labels: '{alertname="NmmcpPeerDown"}', value: 2}
          - {labels: '{alertname="NmmcpSearchTimeouts"}', value: 1}
          - {labels: '{alertname="NmmcpRouteLatencyHigh"}', value: 1}
          - {labels: '{alertname="NmmcpPlanFailed"}', value: 1}
          - {labels: '{alertname="NmmcpPlanHalted"}', value: 1}
          - {labels: '{alertname="NmmcpLinksCongested"}', value: 1}
          - {labels: '{alertname="NmmcpMitigationFailed"}', value: 1}
          - {labels: '{alertname="NmmcpTrafficSourceLost"}', value: 1}
          - {labels: '{alertname="NmmcpTrafficSamplesStale"}', value: 1}
          - {labels: '{alertname="NmmcpTrafficValuesRejected"}', value: 1}

  - name: the members of a cluster fire one alert, with the policy count
    interval: 1m
    input_series:
      - {series: 'nmmcp_reservations{job="nmmcp", instance="a", state="down"}', values: 3x5}
      - {series: 'nmmcp_reservations{job="nmmcp", instance="b", state="down"}', values: 3x5}
    alert_rule_test:
      - alertname: NmmcpPoliciesDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: nmmcp, severity: critical}
            exp_annotations:
              summary: "Policies with no path: 3."
              description: "`nmmcp policies --state down` gives the reasons."

  - name: a suspect report fires at once, since its timeout is running
    interval: 1m
    input_series:
      - {series: 'nmmcp_peers{job="nmmcp", instance="a", protocol="feed", state="suspect"}', values: _ 1 stale}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: [{labels: "{}", value: 1}]
      - {expr: ALERTS, eval_time: 2m, exp_samples: []}
