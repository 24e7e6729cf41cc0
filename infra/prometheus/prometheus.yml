global:
  scrape_interval: 15s
  evaluation_interval: 15s

scrape_configs:
  - job_name: wattherd
    static_configs:
      - targets:
          - ingest:9100
          - forecaster:9100
          - optimizer:9100
          - dispatcher:9100
          - ledger:9100
          - gateway:9100
    relabel_configs:
      - source_labels: [__address__]
        regex: "([^:]+):.*"
        target_label: service
