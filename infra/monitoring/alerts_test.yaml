# promtool test rules alerts_test.yaml. Each test has a series that must fire, and others that must not.
rule_files:
  - alerts.yaml

tests:
  - name: a surge is judged by its lower bound, against the usual number
    interval: 1m
    input_series:
      - {series: 'freqsketch_estimate{group="surge", statistic="threshold:100"}', values: 20x29 90x5}
      - {series: 'freqsketch_estimate_lower{group="surge", statistic="threshold:100"}', values: 18x29 80x5}
      - {series: 'freqsketch_estimate{group="doubtful", statistic="threshold:100"}', values: 20x29 60x5}
      - {series: 'freqsketch_estimate_lower{group="doubtful", statistic="threshold:100"}', values: 18x29 45x5}
      - {series: 'freqsketch_estimate{group="busy", statistic="threshold:100"}', values: 900x35}
      - {series: 'freqsketch_estimate_lower{group="busy", statistic="threshold:100"}', values: 880x35}
      - {series: 'freqsketch_estimate{group="surge", statistic="distinct"}', values: 20x29 90x5}
      - {series: 'freqsketch_estimate_lower{group="surge", statistic="distinct"}', values: 18x29 80x5}
    alert_rule_test:
      - {eval_time: 29m, alertname: FreqsketchKeySurge}
      - eval_time: 30m
        alertname: FreqsketchKeySurge
        exp_alerts:
          - exp_labels: {severity: warning, group: surge, statistic: "threshold:100"}
            exp_annotations: {summary: "At least 80 keys reach threshold:100, over twice the usual number"}

  - name: a dominant key must last, in a group with enough events
    interval: 1m
    input_series:
      - {series: 'freqsketch_key_share_ratio{group="eu", statistic="top:5", key="a"}', values: 0.2x4 0.7x10}
      - {series: 'freqsketch_key_share_ratio{group="eu", statistic="top:5", key="b"}', values: 0.1x15}
      - {series: 'freqsketch_window_events{group="eu"}', values: 500x15}
      - {series: 'freqsketch_key_share_ratio{group="tiny", statistic="top:5", key="a"}', values: 1x15}
      - {series: 'freqsketch_window_events{group="tiny"}', values: 3x15}
    alert_rule_test:
      - {eval_time: 9m, alertname: FreqsketchDominantKey}
      - eval_time: 10m
        alertname: FreqsketchDominantKey
        exp_alerts:
          - exp_labels: {severity: warning, group: eu, statistic: "top:5", key: a}
            exp_annotations: {summary: "One key has 70% of its group's total"}

  - name: late records are a share of all
    interval: 1m
    input_series:
      - {series: 'freqsketch_records_total{view="a", outcome="sketched"}', values: 0+950x30}
      - {series: 'freqsketch_records_total{view="a", outcome="late"}', values: 0+50x30}
      - {series: 'freqsketch_records_total{view="b", outcome="sketched"}', values: 0+99950x30}
      - {series: 'freqsketch_records_total{view="b", outcome="late"}', values: 0+50x30}
    alert_rule_test:
      - {eval_time: 5m, alertname: FreqsketchLateRecords}
      - eval_time: 20m
        alertname: FreqsketchLateRecords
        exp_alerts:
          - exp_labels: {severity: warning, view: a}
            exp_annotations: {summary: "5% of the records come after their window has closed"}

  - name: a watermark that stands still
    interval: 1m
    input_series:
      - {series: 'freqsketch_watermark_delay_seconds{instance="stalled"}', values: 0+60x30}
      - {series: 'freqsketch_watermark_delay_seconds{instance="well"}', values: 6x30}
    alert_rule_test:
      - {eval_time: 15m, alertname: FreqsketchStalled}
      - eval_time: 16m
        alertname: FreqsketchStalled
        exp_alerts:
          - exp_labels: {severity: critical, instance: stalled}
            exp_annotations: {summary: "The watermark is 16m 0s behind, so windows close late or not at all"}

  - name: a silence is measured against the window's length
    interval: 1m
    input_series:
      - {series: 'freqsketch_window_start_timestamp_seconds{view="minutes"}', values: 0x30}
      - {series: 'freqsketch_window_end_timestamp_seconds{view="minutes"}', values: 60x30}
      - {series: 'freqsketch_window_start_timestamp_seconds{view="hours"}', values: -3600x30}
      - {series: 'freqsketch_window_end_timestamp_seconds{view="hours"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 13m, alertname: FreqsketchNoResults}
      - eval_time: 14m
        alertname: FreqsketchNoResults
        exp_alerts:
          - exp_labels: {severity: warning, view: minutes}
            exp_annotations: {summary: "The last window with events ended 13m 0s ago"}

  - name: a job that is down
    interval: 1m
    input_series:
      - {series: 'up{job="freqsketch", instance="here"}', values: 1x4 0x10}
      - {series: 'up{job="other", instance="there"}', values: 0x15}
    alert_rule_test:
      - {eval_time: 9m, alertname: FreqsketchDown}
      - eval_time: 10m
        alertname: FreqsketchDown
        exp_alerts:
          - exp_labels: {severity: critical, job: freqsketch, instance: here}
            exp_annotations: {summary: "Prometheus cannot scrape here"}

  - name: a pod that never came up, and a target of any name that has served our metrics
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", instance="pod", app_kubernetes_io_name="freqsketch"}', values: 0x30}
      - {series: 'up{job="kubernetes-pods", instance="web", app_kubernetes_io_name="web"}', values: 0x30}
      - {series: 'up{job="kubernetes-pods", instance="renamed"}', values: 1x4 0x25}
      - {series: 'freqsketch_watermark_delay_seconds{job="kubernetes-pods", instance="renamed"}', values: 6x4 stale}
    alert_rule_test:
      - {eval_time: 4m, alertname: FreqsketchDown}
      - eval_time: 30m
        alertname: FreqsketchDown
        exp_alerts:
          - exp_labels: {severity: critical, job: kubernetes-pods, instance: pod, app_kubernetes_io_name: freqsketch}
            exp_annotations: {summary: "Prometheus cannot scrape pod"}
          - exp_labels: {severity: critical, job: kubernetes-pods, instance: renamed}
            exp_annotations: {summary: "Prometheus cannot scrape renamed"}

  - name: a pod that is gone, and one that was replaced
    interval: 1m
    input_series:
      - {series: 'up{job="pods", namespace="a", instance="1", app_kubernetes_io_name="freqsketch"}', values: 1x4 stale}
      - {series: 'up{job="pods", namespace="b", instance="2", app_kubernetes_io_name="freqsketch"}', values: 1x4 stale}
      - {series: 'up{job="pods", namespace="b", instance="3", app_kubernetes_io_name="freqsketch"}', values: _x7 1x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: FreqsketchGone}
      - eval_time: 20m
        alertname: FreqsketchGone
        exp_alerts:
          - exp_labels: {severity: critical, job: pods, namespace: a}
            exp_annotations: {summary: "No pod of freqsketch is left in a"}
