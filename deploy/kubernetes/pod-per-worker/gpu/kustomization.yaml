# One GPU in each worker's pod. NCCL then goes over the network, even within a node.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../cpu
patches:
  - path: gpus.yaml
