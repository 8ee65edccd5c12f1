apiVersion: 1
providers:
  - name: LMEdge
    folder: LMEdge
    type: file
    options:
      path: /var/lib/grafana/dashboards
