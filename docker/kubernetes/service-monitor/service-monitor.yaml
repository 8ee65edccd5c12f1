# The job takes the Service's name, lmedge, which the alert LMEdgeDown expects.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: lmedge
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: lmedge}
  endpoints:
    - {port: http, path: /metrics, interval: 10s}
