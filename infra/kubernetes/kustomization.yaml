# kubectl apply -k infra/kubernetes. First see docs/guides/scaling.md for the image and the Secret.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: wattherd
images:
  - {name: wattherd, newName: wattherd, newTag: local}
configMapGenerator:
  - name: wattherd-config
    files: [wattherd.toml, alive.py]
resources:
  - namespace.yaml
  - state.yaml
  - console.yaml
  - dispatcher.yaml
  - forecaster.yaml
  - gateway.yaml
  - grid.yaml
  - ingest.yaml
  - ledger.yaml
  - optimizer.yaml
  - simulator.yaml
