# It adds to the policy of ../base.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fairlane-cluster
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: fairlane
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: fairlane
      ports:
        - port: 7433
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: fairlane
      ports:
        - port: 7433
    # etcd and DNS, wherever they are. Add `to` to narrow it.
    - ports:
        - port: 2379
        - port: 53
        - port: 53
          protocol: UDP
