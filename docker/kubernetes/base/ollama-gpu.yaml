# One Ollama on each machine with the label lmedge-tier=gpu. ollama-pod.yaml has the rest of the pod.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ollama-gpu
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: ollama, lmedge-tier: gpu}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ollama, lmedge-tier: gpu}
    spec:
      nodeSelector: {lmedge-tier: gpu}
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      initContainers:
        - name: pull
          env:
            - {name: MODELS, value: "qwen2.5:1.5b qwen2.5:7b"}
      containers:
        - name: ollama
          env:
            - {name: OLLAMA_NUM_PARALLEL, value: "2"}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {nvidia.com/gpu: 1}
---
apiVersion: v1
kind: Service
metadata:
  name: ollama-gpu
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: ollama, lmedge-tier: gpu}
  ports:
    - {name: http, port: 11434, targetPort: http}
