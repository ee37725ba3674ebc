# A gateway for the pool `rooms`, without Helm. Point an Ingress at its Service.
# --anyone lets every caller make and use any room. For real users, give --authorize instead.
apiVersion: apps/v1
kind: Deployment
metadata: {name: rooms-gateway}
spec:
  replicas: 2
  selector: {matchLabels: {app: rooms-gateway}}
  template:
    metadata:
      labels: {app: rooms-gateway}
    spec:
      serviceAccountName: rooms-gateway
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: gateway
          image: localhost/sojourn:dev
          args: [gateway, --pool=rooms, "--route=/rooms/{key}", --anyone, "--metrics-listen=:9090"]
          readinessProbe:
            httpGet: {path: /readyz, port: 9090}
            periodSeconds: 2
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
---
apiVersion: v1
kind: Service
metadata: {name: rooms-gateway}
spec:
  selector: {app: rooms-gateway}
  ports: [{name: http, port: 80, targetPort: 8080}]
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: rooms-gateway}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: rooms-gateway}
rules:
  # With --site or --position-headers, add update.
  - {apiGroups: [sojourn.dev], resources: [sessions], verbs: [list, watch, create, delete]}
  - {apiGroups: [sojourn.dev], resources: [servers], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: rooms-gateway}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: rooms-gateway}
subjects: [{kind: ServiceAccount, name: rooms-gateway}]
