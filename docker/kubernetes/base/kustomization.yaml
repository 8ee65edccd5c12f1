# The Secret `lmedge`, with ADMIN_KEY, CLIENT_KEY and REDIS_PASSWORD, is yours to make: see docs/guides/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: lmedge
resources:
  - proxy.yaml
  - redis.yaml
  - ollama-cpu.yaml
  - ollama-gpu.yaml
  - network-policy.yaml
patches:
  - path: ollama-pod.yaml
    target: {kind: DaemonSet}
configMapGenerator:
  - name: lmedge
    files: [lmedge.yaml]
    # Under a constant name, a change is reloaded by the running pods and restarts none.
    options: {disableNameSuffixHash: true}
images:
  # Add newName, with the registry that you pushed the image to.
  - name: lmedge
    newTag: 0.1.0
