# Chat rooms that keep their history through rollouts, scale-in and evictions.
# The image is the demo server, which `make images` builds and `make kind` loads.
apiVersion: sojourn.dev/v1alpha1
kind: ServerPool
metadata: {name: rooms}
spec:
  selector: {matchLabels: {app: rooms}}
  port: clients
  capacity: 200
  migration:
    handoff: {port: handoff}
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
      # The server exits as soon as it is empty. This is how long it may take to get there.
      terminationGracePeriodSeconds: 300
      # A new pod turns ready only once its revision has taken a room over, so a bad rollout stalls.
      readinessGates: [{conditionType: sojourn.dev/accepts-sessions}]
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: rooms
          image: localhost/sojourn-demo:dev
          args: [serve]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          ports:
            - {name: clients, containerPort: 7070}
            - {name: handoff, containerPort: 7071}
          readinessProbe:
            httpGet: {path: /healthz, port: clients}
            periodSeconds: 2
            timeoutSeconds: 5
          volumeMounts:
            - {name: token, mountPath: /var/run/sojourn, readOnly: true}
      volumes:
        # The operator makes this Secret, named after the pool.
        - {name: token, secret: {secretName: rooms-handoff}}
---
# A pod has this label while it has a session with `movable: Never`, and then cannot be evicted.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: rooms-pinned}
spec:
  maxUnavailable: 0
  selector: {matchLabels: {app: rooms, sojourn.dev/pinned: "true"}}
---
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: lobby}
spec: {pool: rooms}
---
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: town-hall}
spec: {pool: rooms, load: 20, movable: OnDrain}
