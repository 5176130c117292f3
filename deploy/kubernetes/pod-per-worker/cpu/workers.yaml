# The coordinator is not ready until its workers have joined, so they need a way in of their own.
apiVersion: v1
kind: Service
metadata:
  name: partime-join
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app: partime-coordinator
  ports:
    - { name: grpc, port: 50551 }
---
# Gives the workers' pods their names in the cluster's DNS, as a StatefulSet requires.
apiVersion: v1
kind: Service
metadata:
  name: partime-worker
spec:
  clusterIP: None
  selector:
    app: partime-worker
---
# A worker takes its rank from its pod's name. It has no probes: the coordinator's heartbeat
# watches it, and a worker that has lost the coordinator starts afresh by itself.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: partime-worker
spec:
  serviceName: partime-worker
  replicas: 4
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app: partime-worker
  template:
    metadata:
      labels:
        app: partime-worker
    spec:
      # It stays for the coordinator's last checkpoint.
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: partime:cpu
          command: [partime-worker]
          args: ["--join=partime-join:50551"]
          env:
            - { name: PARTIME_DEVICES, value: cpu }
            - { name: PARTIME_LOG_FORMAT, value: json }
            - name: PARTIME_ADVERTISE
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            - name: PARTIME_TOKEN
              valueFrom:
                secretKeyRef: { name: partime, key: token }
          resources:
            limits: { cpu: "4", memory: 8Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: shared-memory, mountPath: /dev/shm }
      volumes:
        - name: shared-memory
          emptyDir: { medium: Memory, sizeLimit: 1Gi }
