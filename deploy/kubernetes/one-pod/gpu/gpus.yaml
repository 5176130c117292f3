apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: partime-coordinator
spec:
  template:
    spec:
      containers:
        - name: coordinator
          image: partime:cuda
          env:
            - { name: PARTIME_WORKERS, value: "8" }
            - { name: PARTIME_DEVICES, value: cuda }
          resources:
            limits: { cpu: "16", memory: 64Gi, nvidia.com/gpu: 8 }
