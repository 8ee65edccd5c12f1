# Apart from the base, since it needs the Prometheus Operator's custom resources.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - service-monitor.yaml
