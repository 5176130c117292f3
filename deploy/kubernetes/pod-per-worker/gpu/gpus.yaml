apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: partime-worker
spec:
  template:
    spec:
      containers:
        - name: worker
          image: partime:cuda
          env:
            - { name: PARTIME_DEVICES, value: cuda }
          resources:
            limits: { cpu: "2", memory: 16Gi, nvidia.com/gpu: 1 }
