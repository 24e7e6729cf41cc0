global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: [alertmanager:9093]

scrape_configs:
  - job_name: wattherd
    # By DNS, so that every replica of a service is scraped.
    dns_sd_configs:
      - names: [console, dispatcher, forecaster, gateway, grid, ingest, ledger, optimizer]
        type: A
        port: 9100
        refresh_interval: 10s
    relabel_configs:
      - source_labels: [__meta_dns_name]
        target_label: service
