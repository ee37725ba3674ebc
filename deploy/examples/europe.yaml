# Rooms that follow their players across Europe. Change a Session's location, and it moves, with
# its history, once the move has paid for itself.
apiVersion: sojourn.dev/v1alpha1
kind: ServerPool
metadata: {name: europe}
spec:
  selector: {matchLabels: {app: europe}}
  port: 7070
  capacity: 20
  placement:
    moveCost: 30 # low, so that there is something to see: 10 ms for three seconds
  migration:
    handoff: {port: 7071}
  sites:
    - {name: lon, location: {lat: 51.51, lon: -0.13}}
    - {name: fra, location: {lat: 50.11, lon: 8.68}}
    - {name: mad, location: {lat: 40.42, lon: -3.7}}
    - {name: mil, location: {lat: 45.46, lon: 9.19}}
---
apiVersion: sojourn.dev/v1alpha1
kind: Session
metadata: {name: paris}
spec:
  pool: europe
  location: {lat: 48.85, lon: 2.35}
---
# On a real cluster a pod's site is its node's zone. Here a label stands in for that.
apiVersion: apps/v1
kind: Deployment
metadata: {name: europe-lon, labels: {app: europe}}
spec:
  selector: {matchLabels: {app: europe, sojourn.dev/site: lon}}
  template:
    metadata: {labels: {app: europe, sojourn.dev/site: lon}}
    spec:
      readinessGates: [{conditionType: sojourn.dev/accepts-sessions}]
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: rooms
          image: localhost/sojourn-demo:dev
          args: [serve]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: token, mountPath: /var/run/sojourn}]
      volumes: [{name: token, secret: {secretName: europe-handoff}}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: europe-fra, labels: {app: europe}}
spec:
  selector: {matchLabels: {app: europe, sojourn.dev/site: fra}}
  template:
    metadata: {labels: {app: europe, sojourn.dev/site: fra}}
    spec:
      readinessGates: [{conditionType: sojourn.dev/accepts-sessions}]
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: rooms
          image: localhost/sojourn-demo:dev
          args: [serve]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: token, mountPath: /var/run/sojourn}]
      volumes: [{name: token, secret: {secretName: europe-handoff}}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: europe-mad, labels: {app: europe}}
spec:
  selector: {matchLabels: {app: europe, sojourn.dev/site: mad}}
  template:
    metadata: {labels: {app: europe, sojourn.dev/site: mad}}
    spec:
      readinessGates: [{conditionType: sojourn.dev/accepts-sessions}]
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: rooms
          image: localhost/sojourn-demo:dev
          args: [serve]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: token, mountPath: /var/run/sojourn}]
      volumes: [{name: token, secret: {secretName: europe-handoff}}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: europe-mil, labels: {app: europe}}
spec:
  selector: {matchLabels: {app: europe, sojourn.dev/site: mil}}
  template:
    metadata: {labels: {app: europe, sojourn.dev/site: mil}}
    spec:
      readinessGates: [{conditionType: sojourn.dev/accepts-sessions}]
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: rooms
          image: localhost/sojourn-demo:dev
          args: [serve]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: token, mountPath: /var/run/sojourn}]
      volumes: [{name: token, secret: {secretName: europe-handoff}}]
