# For `promtool test rules`. Each alert has a well gateway beside it, which must stay quiet.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="confucius-gw", instance="ill"}', values: 0x30}
      - {series: 'up{job="confucius-gw", instance="well"}', values: 1x27 0 0 0}
      - {series: 'confucius_shaping{instance="ill"}', values: 0x30}
      - {series: 'confucius_shaping{instance="well"}', values: 1x27 0 0 0}
      - {series: 'confucius_problem{instance="ill", id="not-shaping"}', values: 1x30}
      - {series: 'confucius_problem{instance="ill", id="rate-too-high"}', values: 1x30}
      - {series: 'confucius_hint{instance="ill", id="unstored"}', values: 1x30}
      - {series: 'confucius_hint{instance="well", id="local-held"}', values: 1x30}
      - {series: 'confucius_calls{instance="ill"}', values: 1x30}
      - {series: 'confucius_calls{instance="well"}', values: 1x30}
      - {series: 'confucius_calls{instance="no call"}', values: 0x30}
      - {series: 'confucius_call_delay_seconds{instance="ill"}', values: 0.2x30}
      - {series: 'confucius_call_delay_seconds{instance="well"}', values: 0.005x27 2 0.005 0.005}
      - {series: 'confucius_call_delay_seconds{instance="no call"}', values: 0.2x30}
      - {series: 'confucius_overrun_packets_total{instance="ill", direction="upload"}', values: 0+600x30}
      - {series: 'confucius_overrun_packets_total{instance="well", direction="upload"}', values: 0x24 9000x5}
    alert_rule_test:
      - eval_time: 30m
        alertname: ConfuciusDown
        exp_alerts:
          - exp_labels: {job: confucius-gw, instance: ill, severity: warning}
            exp_annotations: {summary: "The gateway does not answer, so traffic may be unshaped and no device paused."}
      - eval_time: 30m
        alertname: ConfuciusNotShaping
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations: {summary: "Traffic is not being shaped. Run `sudo confucius-gw status`."}
      - eval_time: 30m
        alertname: ConfuciusProblem
        exp_alerts:
          - exp_labels: {instance: ill, id: rate-too-high, severity: warning}
            exp_annotations: {summary: "The gateway reports rate-too-high. `sudo confucius-gw status` has the remedy."}
          - exp_labels: {instance: ill, id: unstored, severity: warning}
            exp_annotations: {summary: "The gateway reports unstored. `sudo confucius-gw status` has the remedy."}
      - eval_time: 30m
        alertname: ConfuciusCallsDelayed
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations: {summary: "Calls wait 200ms in queues. `sudo confucius-gw history` says where."}
      - eval_time: 30m
        alertname: ConfuciusPacketsOverrun
        exp_alerts:
          - exp_labels: {instance: ill, direction: upload, severity: warning}
            exp_annotations: {summary: "The upload loses packets for lack of CPU."}
