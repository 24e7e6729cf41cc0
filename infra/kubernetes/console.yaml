# Run one. It reads the archive, and keeps the first operator token.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: console
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: wattherd, app.kubernetes.io/component: console}
  template:
    metadata:
      labels: {app.kubernetes.io/name: wattherd, app.kubernetes.io/component: console}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9100"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: console
          image: wattherd
          args: [run, console]
          ports:
            - {name: metrics, containerPort: 9100}
            - {name: http, containerPort: 8000}
          env:
            - {name: OMP_NUM_THREADS, value: "1"}
            - {name: OPENBLAS_NUM_THREADS, value: "1"}
          resources:
            requests: {cpu: "100m", memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          startupProbe:
            tcpSocket: {port: metrics}
            periodSeconds: 5
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /health, port: metrics}
            timeoutSeconds: 5
          livenessProbe:
            exec:
              command: [python, -I, /etc/wattherd/alive.py, "9100"]
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 4
          volumeMounts:
            - {name: config, mountPath: /etc/wattherd, readOnly: true}
            - {name: state, mountPath: /var/lib/wattherd}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap: {name: wattherd-config}
              - secret:
                  name: wattherd-secrets
                  items:
                    - {key: redis-console, path: secrets/redis-console}
                    - {key: mqtt-console, path: secrets/mqtt-console}
                    - {key: database, path: secrets/database}
                    # For commands.
                    - {key: redis, path: secrets/redis}
                    - {key: mqtt-operator, path: secrets/mqtt-operator}
        - {name: state, persistentVolumeClaim: {claimName: wattherd-state}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: console
spec:
  selector: {app.kubernetes.io/name: wattherd, app.kubernetes.io/component: console}
  ports:
    - {name: http, port: 8000, targetPort: http}
