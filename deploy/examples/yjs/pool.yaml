# The Yjs server as a pool. Build its image from the Dockerfile beside this file.
apiVersion: sojourn.dev/v1alpha1
kind: ServerPool
metadata: {name: rooms}
spec:
  selector: {matchLabels: {app: rooms}}
  port: 7070
  loadFrom: Connections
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
      securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: rooms
          image: localhost/yjs:dev
          args: [host, --, node, server.js]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          readinessProbe:
            httpGet: {path: /, port: 7070}
            periodSeconds: 2
          volumeMounts:
            - {name: token, mountPath: /var/run/sojourn, readOnly: true}
      volumes:
        # The operator makes this Secret, named after the pool.
        - {name: token, secret: {secretName: rooms-handoff}}
