# Copy this file, put in your own address, and name the copy in WATTHERD_ALERTMANAGER_CONFIG.
route:
  receiver: webhook # or: email
  group_by: [alertname]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 12h
  routes:
    - matchers: [severity="critical"]
      group_wait: 0s
      repeat_interval: 1h

receivers:
  - name: webhook
    webhook_configs:
      - url: http://host.docker.internal:5001/alerts
        send_resolved: true
  - name: email
    email_configs:
      - to: operator@example.org
        from: wattherd@example.org
        smarthost: mail.example.org:587
        # auth_username: wattherd
        # auth_password: …
        send_resolved: true

# One cause, one message.
inhibit_rules:
  - source_matchers: [alertname="ServiceDown", service=~"ingest|gateway"]
    target_matchers: [alertname=~"ChargersStale|CommandsUnacknowledged|LimitNotAssured"]
  - source_matchers: [alertname="LimitExceeded"]
    target_matchers: [alertname=~"LimitNotAssured|ChargersOverdrawing"]
    equal: [area]
  - source_matchers: [alertname="PlanningFails"]
    target_matchers: [alertname="PlanStale"]
