apiVersion: 1
providers:
  - name: wattherd
    type: file
    options: { path: /etc/grafana/dashboards }
