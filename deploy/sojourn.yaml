# Generated from deploy/chart by `make generate`.
apiVersion: v1
kind: Namespace
metadata:
  name: sojourn-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Source: sojourn/templates/operator.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sojourn
  namespace: sojourn-system
  labels:
    app.kubernetes.io/name: sojourn
    app.kubernetes.io/instance: sojourn
    app.kubernetes.io/version: "0.3.0"
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: sojourn
      app.kubernetes.io/instance: sojourn

---
# Source: sojourn/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sojourn
  namespace: sojourn-system
  labels:
    app.kubernetes.io/name: sojourn
    app.kubernetes.io/instance: sojourn
    app.kubernetes.io/version: "0.3.0"

---
# Source: sojourn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sojourn-system:sojourn:pools
rules:
  - {apiGroups: [sojourn.dev], resources: [serverpools, sessionclaims], verbs: [list, watch]}
  - {apiGroups: [sojourn.dev], resources: [servers], verbs: [get, list, watch, create, patch, delete]}
  # Create is for the PUT route, delete for sessions that their server reports as finished.
  - {apiGroups: [sojourn.dev], resources: [sessions], verbs: [get, list, watch, create, delete]}
  - {apiGroups: [sojourn.dev], resources: [serverpools/status, servers/status, sessions/status, sessionclaims/status], verbs: [update]}
  # Patch is for the deletion cost and the sojourn.dev/pinned label.
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch, patch]}
  # The readiness gate.
  - {apiGroups: [""], resources: [pods/status], verbs: [patch]}
  # Which revision of a workload stays.
  - {apiGroups: [apps], resources: [replicasets, controllerrevisions], verbs: [list, watch]}
  # Each pool's handoff token. The operator cannot read these, or any other.
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
  - {apiGroups: ["apps"], resources: ["deployments/scale"], verbs: [get, patch]}
  - {apiGroups: ["apps"], resources: ["replicasets/scale"], verbs: [get, patch]}
  - {apiGroups: ["apps"], resources: ["statefulsets/scale"], verbs: [get, patch]}

---
# Source: sojourn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sojourn-system:sojourn:cluster
rules:
  # Zones, cordons and taints.
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
  # Who is asking for a lookup, and whether they may.
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}

---
# Source: sojourn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sojourn-system:sojourn:edit
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  # Not the status subresources: they are the record of who owns a session.
  - {apiGroups: [sojourn.dev], resources: [serverpools, servers, sessions, sessionclaims], verbs: [create, update, patch, delete, deletecollection]}

---
# Source: sojourn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sojourn-system:sojourn:view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  # Not the status subresources: they are the record of who owns a session.
  - {apiGroups: [sojourn.dev], resources: [serverpools, servers, sessions, sessionclaims], verbs: [get, list, watch]}

---
# Source: sojourn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: sojourn-system:sojourn:pools
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "sojourn-system:sojourn:pools"}
subjects:
  - {kind: ServiceAccount, name: sojourn, namespace: sojourn-system}

---
# Source: sojourn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: sojourn-system:sojourn:cluster
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "sojourn-system:sojourn:cluster"}
subjects:
  - {kind: ServiceAccount, name: sojourn, namespace: sojourn-system}

---
# Source: sojourn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sojourn-system:sojourn:own
  namespace: "sojourn-system"
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch, create, update]}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], resourceNames: [sojourn-key], verbs: [get]}

---
# Source: sojourn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: sojourn-system:sojourn:own
  namespace: "sojourn-system"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: "sojourn-system:sojourn:own"}
subjects:
  - {kind: ServiceAccount, name: sojourn, namespace: sojourn-system}

---
# Source: sojourn/templates/operator.yaml
apiVersion: v1
kind: Service
metadata:
  name: sojourn
  namespace: sojourn-system
  labels:
    app.kubernetes.io/name: sojourn
    app.kubernetes.io/instance: sojourn
    app.kubernetes.io/version: "0.3.0"
spec:
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: sojourn
    app.kubernetes.io/instance: sojourn
  ports:
    - {name: http, port: 80, targetPort: http}

---
# Source: sojourn/templates/operator.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sojourn
  namespace: sojourn-system
  labels:
    app.kubernetes.io/name: sojourn
    app.kubernetes.io/instance: sojourn
    app.kubernetes.io/version: "0.3.0"
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      app.kubernetes.io/name: sojourn
      app.kubernetes.io/instance: sojourn
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sojourn
        app.kubernetes.io/instance: sojourn
        app.kubernetes.io/version: "0.3.0"
    spec:
      serviceAccountName: sojourn
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: sojourn
              app.kubernetes.io/instance: sojourn
      containers:
        - name: operator
          image: "localhost/sojourn:dev"
          imagePullPolicy: IfNotPresent
          args:
            - run
            - "--listen=[::]:8080"
            - "--lease-duration=15s"
            - --max-watches=10000
            - "--log-format=json"
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: HTTP}
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: HTTP}
            timeoutSeconds: 5
          lifecycle:
            # Time for the Service to stop sending lookups here.
            preStop:
              sleep: {seconds: 3}
          resources: {"limits":{"memory":"1Gi"},"requests":{"cpu":"100m","memory":"64Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
