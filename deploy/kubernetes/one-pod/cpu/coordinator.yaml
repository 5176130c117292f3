apiVersion: v1
kind: Service
metadata:
  name: partime
spec:
  selector:
    app: partime-coordinator
  ports:
    - { name: grpc, port: 50551 }
    - { name: http, port: 8080 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: partime-coordinator
spec:
  serviceName: partime
  # One pipeline is one coordinator.
  replicas: 1
  selector:
    matchLabels:
      app: partime-coordinator
  template:
    metadata:
      labels:
        app: partime-coordinator
    spec:
      # Room for the last checkpoint.
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: coordinator
          image: partime:cpu
          command: [partime-coordinator]
          args: ["--listen=0.0.0.0:50551", "--http=0.0.0.0:8080", --checkpoint-dir=/checkpoints]
          env:
            - { name: PARTIME_MODEL, value: flow }
            - { name: PARTIME_WORKERS, value: "4" }
            - { name: PARTIME_DEVICES, value: cpu }
            - { name: PARTIME_LOG_FORMAT, value: json }
            - name: PARTIME_TOKEN
              valueFrom:
                secretKeyRef: { name: partime, key: token }
          ports:
            - { name: grpc, containerPort: 50551 }
            - { name: http, containerPort: 8080 }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          # It stays alive while it recovers from a worker's failure. The port opens only after
          # the checkpoint has been read.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          resources:
            limits: { cpu: "8", memory: 16Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: checkpoints, mountPath: /checkpoints }
            - { name: shared-memory, mountPath: /dev/shm }
      volumes:
        # For NCCL. The default of 64 MiB is too small for it.
        - name: shared-memory
          emptyDir: { medium: Memory, sizeLimit: 2Gi }
  volumeClaimTemplates:
    - metadata:
        name: checkpoints
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 50Gi }
