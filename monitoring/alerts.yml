# Prometheus alert rules for scrape jobs whose names start with `nmmcp`, one job for each cluster.
# Every member of a cluster exports the same policy counts, so those rules aggregate by job.
groups:
  - name: nmmcp
    rules:
      - alert: NmmcpUnreachable
        expr: up{job=~"nmmcp.*"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}."
          description: "Routers keep their paths, but this daemon reroutes nothing."

      - alert: NmmcpStorageFailed
        expr: nmmcp_storage_failed == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot save its state."
          description: "`nmmcp status` shows the error."

      - alert: NmmcpStorageWarning
        expr: nmmcp_storage_warning == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has a storage warning."
          description: "`nmmcp status` shows it. If etcd is not compacted, it fills and refuses writes."

      - alert: NmmcpPoliciesDown
        expr: max by (job) (nmmcp_reservations{state="down"}) > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Policies with no path: {{ $value }}."
          description: "`nmmcp policies --state down` gives the reasons."

      - alert: NmmcpPoliciesDegraded
        expr: max by (job) (nmmcp_reservations{state="degraded"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Policies whose path exceeds a bound: {{ $value }}."
          description: "`nmmcp policies --state degraded` lists the violations."

      - alert: NmmcpPoliciesSearching
        expr: max by (job) (nmmcp_reservations{state="searching"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Policies that await a search: {{ $value }}."
          description: "The reroute queue has not been empty for 5 minutes."

      - alert: NmmcpPoliciesUnprotected
        expr: max by (job) (nmmcp_unprotected_reservations) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Policies that lack their standby path: {{ $value }}."
          description: "`nmmcp policies` shows which."

      - alert: NmmcpInstallRejected
        expr: max by (job, role) (nmmcp_reservation_installs{install_state="rejected"}) > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Rejected {{ $labels.role }} paths: {{ $value }}."
          description: "`nmmcp lsps` shows the errors."

      - alert: NmmcpInstallPending
        expr: max by (job, role) (nmmcp_reservation_installs{install_state="pending"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Unconfirmed {{ $labels.role }} paths: {{ $value }}."
          description: "`nmmcp lsps` shows what each head-end reports."

      - alert: NmmcpReportSuspect
        expr: nmmcp_peers{state="suspect"} > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} holds back a suspect {{ $labels.protocol }} report."
          description: "Repair the source before the timeout in `nmmcp peers`, or run `nmmcp accept-report`."

      - alert: NmmcpPeerDown
        expr: nmmcp_peers{state=~"down|connecting"} > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has lost a {{ $labels.protocol }} peer."
          description: "`nmmcp peers` shows the error."

      - alert: NmmcpSearchTimeouts
        expr: sum by (job, instance) (rate(nmmcp_answers_total{status="unknown"}[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Searches on {{ $labels.instance }} exceed their budget."
          description: "Clients get the status unknown. Raise budget_ms, or add capacity."

      - alert: NmmcpRouteLatencyHigh
        expr: histogram_quantile(0.99, rate(nmmcp_call_duration_seconds_bucket{method="route"}[5m])) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The 99th percentile of route on {{ $labels.instance }} is over 10 ms."
          description: "Compare nmmcp_trees_ready with nmmcp_trees_wanted, and check the processor load."

      - alert: NmmcpPlanHalted
        expr: nmmcp_plan_halted == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The applied plan on {{ $labels.instance }} is stalled or blocked."
          description: "`nmmcp status` names the policies or demands."

      - alert: NmmcpPlanFailed
        expr: nmmcp_plan_failed == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The planner on {{ $labels.instance }} fails."
          description: "`nmmcp status` shows the error."

      - alert: NmmcpLinksCongested
        expr: nmmcp_congested_links + nmmcp_recommended_changes > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Congestion mitigation on {{ $labels.instance }} needs an operator."
          description: "`nmmcp get-congestion` lists the congested links and the recommended changes."

      - alert: NmmcpMitigationFailed
        expr: nmmcp_mitigation_failed == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Congestion mitigation on {{ $labels.instance }} fails."
          description: "`nmmcp status` shows the error."

      - alert: NmmcpTrafficSourceLost
        expr: nmmcp_traffic_sources_lost > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has lost a source of traffic samples, so no policy follows the traffic."
          description: "`nmmcp get-traffic` names the source."

      - alert: NmmcpTrafficSamplesStale
        expr: nmmcp_traffic_stale_links > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Links whose samples have stopped on {{ $labels.instance }}: {{ $value }}."
          description: "`nmmcp get-traffic` lists them."

      - alert: NmmcpTrafficValuesRejected
        expr: increase(nmmcp_traffic_rejected_values_total[10m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps rejecting traffic rates as {{ $labels.reason }}."
          description: "The result of report_traffic lists them."
