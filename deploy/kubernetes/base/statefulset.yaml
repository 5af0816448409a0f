apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fairlane
  labels:
    app.kubernetes.io/name: fairlane
spec:
  # Without etcd, a second replica would split each queue in two. ../cluster has several.
  replicas: 1
  serviceName: fairlane-headless
  # With OrderedReady, a pod that fails on a bad setting would block the update that corrects it.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: fairlane
  template:
    metadata:
      labels:
        app.kubernetes.io/name: fairlane
    spec:
      automountServiceAccountToken: false
      # They would add FAIRLANE_* variables, which the broker reads as settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start waits for a walk over all segments.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: broker
          image: fairlane
          env:
            - name: FAIRLANE_CONFIG
              value: /etc/fairlane/config/fairlaned.toml
            - name: FAIRLANE_INSECURE
              value: "true"
          ports:
            - name: grpc
              containerPort: 7433
            - name: http
              containerPort: 9433
          # Whole CPUs, and requests equal to limits: the static CPU manager then gives it cores of its own.
          resources:
            requests:
              cpu: "2"
              memory: 2Gi
            limits:
              cpu: "2"
              memory: 2Gi
          # The ports open once every queue is recovered, for which this allows ten minutes.
          startupProbe:
            grpc:
              port: 7433
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 300
          readinessProbe:
            grpc:
              port: 7433
            periodSeconds: 5
            timeoutSeconds: 5
          # Patient, as a restart loses the messages of memory queues.
          livenessProbe:
            grpc:
              port: 7433
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /var/lib/fairlane
            - name: config
              mountPath: /etc/fairlane/config
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: fairlane-config
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi
