# Run one.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: grid
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: wattherd, app.kubernetes.io/component: grid}
  template:
    metadata:
      labels: {app.kubernetes.io/name: wattherd, app.kubernetes.io/component: grid}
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
        - name: grid
          image: wattherd
          args: [run, grid]
          ports:
            - {name: metrics, containerPort: 9100}
          env:
            - {name: OMP_NUM_THREADS, value: "1"}
            - {name: OPENBLAS_NUM_THREADS, value: "1"}
          resources:
            requests: {cpu: "50m", memory: 256Mi}
            limits: {memory: 1Gi}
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
                    - {key: redis-grid, path: secrets/redis-grid}
                    - {key: mqtt-grid, path: secrets/mqtt-grid}
        - {name: state, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
