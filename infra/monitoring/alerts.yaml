# Alerts on what `freqsketch run --metrics` and `freqsketch query --follow --metrics` serve.
# The numbers are a start: set them for your traffic.
groups:
  - name: freqsketch
    rules:
      # It needs a statistic such as --stat threshold:100. The lower bound keeps the sketch's error from firing it.
      - alert: FreqsketchKeySurge
        expr: |
          freqsketch_estimate_lower{statistic=~"threshold:.*"}
            > 10 + 2 * quantile_over_time(0.5, freqsketch_estimate{statistic=~"threshold:.*"}[1h])
        labels:
          severity: warning
        annotations:
          summary: "At least {{ $value | humanize }} keys reach {{ $labels.statistic }}, over twice the usual number"

      - alert: FreqsketchDominantKey
        expr: |
          freqsketch_key_share_ratio > 0.5
            and ignoring (statistic, key) freqsketch_window_events >= 100
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "One key has {{ $value | humanizePercentage }} of its group's total"

      - alert: FreqsketchLateRecords
        expr: |
          sum without (outcome) (rate(freqsketch_records_total{outcome="late"}[10m]))
            / sum without (outcome) (rate(freqsketch_records_total[10m])) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the records come after their window has closed"

      # Until the first event there is no watermark, and the delay counts from the start.
      # A query's watermark moves a stored window at a time, so add that length if it is over a few minutes.
      - alert: FreqsketchStalled
        expr: freqsketch_watermark_delay_seconds > 600
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The watermark is {{ $value | humanizeDuration }} behind, so windows close late or not at all"

      # On a silent topic the job's watermark goes on, and only the window's end shows it.
      - alert: FreqsketchNoResults
        expr: |
          time() - freqsketch_window_end_timestamp_seconds
            > 600 + 2 * (freqsketch_window_end_timestamp_seconds - freqsketch_window_start_timestamp_seconds)
        labels:
          severity: warning
        annotations:
          summary: "The last window with events ended {{ $value | humanizeDuration }} ago"

      # A target is ours by its job's name, by its pod's label, or by what it has served.
      - alert: FreqsketchDown
        expr: |
          up{job=~"freqsketch.*"} == 0
            or up{app_kubernetes_io_name="freqsketch"} == 0
            or (up == 0 and on (job, instance) last_over_time(freqsketch_watermark_delay_seconds[1d]))
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}"

      # A pod that is evicted, or cannot be scheduled, is no target at all.
      - alert: FreqsketchGone
        expr: |
          group by (job, namespace) (last_over_time(up{app_kubernetes_io_name="freqsketch"}[1d]))
            unless on (job, namespace) up{app_kubernetes_io_name="freqsketch"}
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "No pod of freqsketch is left in {{ $labels.namespace }}"
