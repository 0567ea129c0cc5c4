# Alert rules for Prometheus. Name this file under rule_files, and call the job that scrapes /metrics confucius-gw.
groups:
  - name: confucius-gw
    rules:
      - alert: ConfuciusDown
        expr: up{job="confucius-gw"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The gateway does not answer, so traffic may be unshaped and no device paused."}

      - alert: ConfuciusNotShaping
        expr: confucius_shaping == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Traffic is not being shaped. Run `sudo confucius-gw status`."}

      - alert: ConfuciusProblem
        expr: confucius_problem{id!="not-shaping"} == 1 or confucius_hint{id=~"schedules-wait|unstored"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The gateway reports {{ $labels.id }}. `sudo confucius-gw status` has the remedy."}

      # The median, so that one bad second does not set it off.
      - alert: ConfuciusCallsDelayed
        expr: quantile_over_time(0.5, confucius_call_delay_seconds[3m]) > 0.05 and confucius_calls > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Calls wait {{ $value | humanizeDuration }} in queues. `sudo confucius-gw history` says where."}

      - alert: ConfuciusPacketsOverrun
        expr: rate(confucius_overrun_packets_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.direction }} loses packets for lack of CPU."}
