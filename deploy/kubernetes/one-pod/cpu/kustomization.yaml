# The coordinator and its workers in one pod, on CPU cores. The other variants build on this one.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - coordinator.yaml
