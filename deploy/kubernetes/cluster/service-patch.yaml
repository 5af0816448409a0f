# Brokers call each other by name as soon as they are registered in etcd, and while they stop.
- op: add
  path: /spec/publishNotReadyAddresses
  value: true
