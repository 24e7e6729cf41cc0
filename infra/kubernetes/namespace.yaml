apiVersion: v1
kind: Namespace
metadata:
  name: wattherd
  labels:
    pod-security.kubernetes.io/enforce: restricted
