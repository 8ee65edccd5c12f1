# Ollama has no keys, and LMEdge cannot count requests that go around it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: only-from-lmedge
spec:
  podSelector:
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [ollama, redis]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: lmedge}
