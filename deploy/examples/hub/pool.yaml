# The hub as a pool, from an image that has only the hub in it. An init container brings Sojourn.
apiVersion: sojourn.dev/v1alpha1
kind: ServerPool
metadata: {name: rooms}
spec:
  selector: {matchLabels: {app: rooms}}
  port: 7070
  migration:
    handoff: {port: 7071}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: rooms}
spec:
  replicas: 3
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: rooms}}
  template:
    metadata:
      labels: {app: rooms}
    spec:
      terminationGracePeriodSeconds: 300
      readinessGates: [{conditionType: sojourn.dev/accepts-sessions}]
      securityContext: {runAsNonRoot: true, runAsUser: 65532, seccompProfile: {type: RuntimeDefault}}
      initContainers:
        - name: sojourn
          image: localhost/sojourn:dev
          args: [copy-self, /sojourn-bin]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: bin, mountPath: /sojourn-bin}
      containers:
        - name: rooms
          image: localhost/hub:dev
          command: [/sojourn-bin/sojourn]
          args: [host, --sockets=resume, --, /hub]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          readinessProbe:
            httpGet: {path: /healthz, port: 7070}
            periodSeconds: 2
          volumeMounts:
            - {name: token, mountPath: /var/run/sojourn, readOnly: true}
            - {name: bin, mountPath: /sojourn-bin, readOnly: true}
      volumes:
        - {name: token, secret: {secretName: rooms-handoff}}
        - {name: bin, emptyDir: {}}
