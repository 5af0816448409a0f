# Drain and forget a broker before you lower this.
- op: replace
  path: /spec/replicas
  value: 3
- op: add
  path: /spec/template/spec/topologySpreadConstraints
  value:
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels:
          app.kubernetes.io/name: fairlane

# Your etcd's members.
- op: add
  path: /spec/template/spec/containers/0/env/-
  value: {name: FAIRLANE_ETCD, value: "etcd-0.etcd:2379,etcd-1.etcd:2379,etcd-2.etcd:2379"}

# A pod keeps its name and its volume wherever it runs.
- op: add
  path: /spec/template/spec/containers/0/env/-
  value: {name: FAIRLANE_BROKER_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
- op: add
  path: /spec/template/spec/containers/0/env/-
  value: {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
- op: add
  path: /spec/template/spec/containers/0/env/-
  value: {name: FAIRLANE_ADVERTISE, value: "$(FAIRLANE_BROKER_NAME).fairlane-headless.$(POD_NAMESPACE).svc:7433"}

- op: add
  path: /spec/template/spec/volumes/1/projected/sources/-
  value: {secret: {name: fairlane-cluster}}
- op: add
  path: /spec/template/spec/containers/0/env/-
  value: {name: FAIRLANE_PEER_TLS_CA, value: /etc/fairlane/secrets/peer-ca.pem}
- op: add
  path: /spec/template/spec/containers/0/env/-
  value: {name: FAIRLANE_ETCD_TLS_CA, value: /etc/fairlane/secrets/etcd-ca.pem}
- op: add
  path: /spec/template/spec/containers/0/env/-
  value: {name: FAIRLANE_ETCD_TLS_CERTIFICATE, value: /etc/fairlane/secrets/etcd.pem}
- op: add
  path: /spec/template/spec/containers/0/env/-
  value: {name: FAIRLANE_ETCD_TLS_KEY, value: /etc/fairlane/secrets/etcd.key}
