# The archive. The ledger and the console both mount it, perhaps from different nodes.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: wattherd-state
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 20Gi}
