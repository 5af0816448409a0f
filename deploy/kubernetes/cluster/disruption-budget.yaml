# A broker's durable queues are unavailable while its pod moves, so node drains take one at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fairlane
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: fairlane
