# Three brokers as one cluster, with tokens and TLS. It needs an etcd, which statefulset-patch.yaml names, the
# secrets of ../tls, and the secret fairlane-cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../tls
  - network-policy.yaml
  - disruption-budget.yaml
patches:
  - path: statefulset-patch.yaml
    target:
      kind: StatefulSet
      name: fairlane
  - path: service-patch.yaml
    target:
      kind: Service
      name: fairlane-headless
