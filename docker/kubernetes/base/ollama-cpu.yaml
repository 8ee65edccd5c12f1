# One Ollama on each machine with the label lmedge-tier=cpu. ollama-pod.yaml has the rest of the pod.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ollama-cpu
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: ollama, lmedge-tier: cpu}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ollama, lmedge-tier: cpu}
    spec:
      nodeSelector: {lmedge-tier: cpu}
      initContainers:
        - name: pull
          env:
            - {name: MODELS, value: "qwen2.5:0.5b qwen2.5:1.5b"}
      containers:
        - name: ollama
          env:
            - {name: OLLAMA_NUM_PARALLEL, value: "1"}
          resources:
            requests: {cpu: "1", memory: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: ollama-cpu
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: ollama, lmedge-tier: cpu}
  ports:
    - {name: http, port: 11434, targetPort: http}
