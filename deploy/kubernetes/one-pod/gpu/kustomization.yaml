# One pod that sees all its GPUs, so that NCCL can move tensors directly between them.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../cpu
patches:
  - path: gpus.yaml
