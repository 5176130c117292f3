apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: partime-coordinator
spec:
  template:
    spec:
      containers:
        - name: coordinator
          env:
            - { name: PARTIME_WAIT_FOR_WORKERS, value: "true" }
            # As many as the workers' replicas.
            - { name: PARTIME_WORKERS, value: "4" }
          resources:
            limits: { cpu: "2", memory: 8Gi }
