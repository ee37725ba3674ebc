# One server that goes to whichever site has the sessions. Sojourn sets the two Deployments' replicas.
apiVersion: sojourn.dev/v1alpha1
kind: ServerPool
metadata: {name: follower}
spec:
  selector: {matchLabels: {app: follower}}
  port: 7070
  migration:
    handoff: {port: 7071}
  fleet: {algorithm: FacilityLocation, servers: 1}
  sites:
    - {name: west, location: {lat: 37.77, lon: -122.42}, workload: {kind: Deployment, name: follower-west}}
    - {name: east, location: {lat: 40.71, lon: -74.01}, workload: {kind: Deployment, name: follower-east}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: follower-west}
spec:
  replicas: 1
  selector: {matchLabels: {app: follower, sojourn.dev/site: west}}
  template:
    metadata: {labels: {app: follower, sojourn.dev/site: west}}
    spec:
      readinessGates: [{conditionType: sojourn.dev/accepts-sessions}]
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: rooms
          image: localhost/sojourn-demo:dev
          args: [serve]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: token, mountPath: /var/run/sojourn}]
      volumes: [{name: token, secret: {secretName: follower-handoff}}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: follower-east}
spec:
  replicas: 0
  selector: {matchLabels: {app: follower, sojourn.dev/site: east}}
  template:
    metadata: {labels: {app: follower, sojourn.dev/site: east}}
    spec:
      readinessGates: [{conditionType: sojourn.dev/accepts-sessions}]
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: rooms
          image: localhost/sojourn-demo:dev
          args: [serve]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: token, mountPath: /var/run/sojourn}]
      volumes: [{name: token, secret: {secretName: follower-handoff}}]
