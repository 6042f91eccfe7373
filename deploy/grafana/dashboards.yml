apiVersion: 1
providers:
  - name: Keysweep
    type: file
    options:
      path: /etc/grafana/dashboards
