# Replicas each count their own requests but all report the shared queue, so counters are summed and gauges are not.
groups:
  - name: lmedge
    rules:
      - alert: LMEdgeDown
        expr: up{job="lmedge"} == 0 or absent(up{job="lmedge"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot scrape LMEdge.
          description: Check that it runs, and that the scrape has access.metrics_key if that is set.

      - alert: LMEdgeNoNodes
        expr: max by (job) (lmedge_node_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No node answers.
          description: Run lmedge check.

      - alert: LMEdgeNodeDown
        expr: >-
          max by (job, node) (lmedge_node_up) == 0 and on (job) max by (job) (lmedge_node_up) == 1
          unless on (job, node) lmedge_node_drained == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} does not answer.
          description: Check Ollama on that machine.

      # A circuit breaker stays open from seconds to minutes, with gaps between, so the gauge is averaged.
      - alert: LMEdgeNodeFailing
        expr: max by (job, node) (avg_over_time(lmedge_node_benched[10m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} keeps failing requests.
          description: lmedge status gives the last failure.

      # Of the codes in docs/reference/routes.md, these are the cluster's fault and not the client's.
      - alert: LMEdgeRequestsTurnedAway
        expr: |
          sum by (job, reason) (increase(lmedge_rejections_total{
            reason=~"buffer_full|wait_exceeded|no_node|no_model"
          }[10m])) >= 3
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Requests are turned away with {{ $labels.reason }}.
          description: The cluster is too busy, or lacks a node that can answer.

      - alert: LMEdgeHighErrorRatio
        expr: |
          (sum by (job) (increase(lmedge_requests_total{outcome="error"}[10m])) >= 3)
            / sum by (job) (increase(lmedge_requests_total{outcome=~"ok|error"}[10m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: More than 5% of requests fail.
          description: The overview's Rejections panel gives the codes.

      - alert: LMEdgeLongWaits
        expr: histogram_quantile(0.95, sum by (job, le) (rate(lmedge_wait_seconds_bucket[10m]))) > 40
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 5% of requests wait over 40 s.
          description: The overview's Deferrals panel says what holds them.

      - alert: LMEdgeBufferDown
        expr: lmedge_buffer_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The epoch buffer is failing.
          description: Check Redis.

      - alert: LMEdgeTracesNotKept
        expr: lmedge_registry_up == 0 or increase(lmedge_traces_dropped_total[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Traces cannot be written, or were dropped.
          description: Check the data folder's disk.

      - alert: LMEdgeSettingsRefused
        expr: lmedge_settings_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The changed settings were refused, and the old ones are in use.
          description: lmedge status gives the reason.

      - alert: LMEdgeMonitoringDown
        expr: lmedge_monitoring_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The nodes' resources cannot be read.
          description: Check the monitoring settings, and the exporters.

      - alert: LMEdgeTimePredictionsOff
        expr: |
          histogram_quantile(0.5,
            sum by (job, le) (rate(lmedge_prediction_error_ratio_bucket{predictor="time"}[30m]))
          ) > 0.75
          and sum by (job) (increase(lmedge_prediction_error_ratio_count{predictor="time"}[30m])) >= 20
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Most predicted times are off by more than 75%.
          description: Check that each node's slots match its OLLAMA_NUM_PARALLEL, and that no other client uses it.
