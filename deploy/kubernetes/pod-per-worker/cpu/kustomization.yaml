# A pod for the coordinator, and one for each worker, on CPU cores.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../one-pod/cpu
  - workers.yaml
patches:
  - path: coordinator.yaml
