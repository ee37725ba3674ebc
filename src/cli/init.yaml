# The pool says which pods take sessions, and on which ports.
apiVersion: sojourn.dev/v1alpha1
kind: ServerPool
metadata: %POOL_METADATA%
spec:
  selector: {matchLabels: {app: %POOL%}}
  port: 7070
  loadFrom: Connections
  migration:
    handoff: {port: 7071}
---
# Your server, under `sojourn host`.
apiVersion: apps/v1
kind: Deployment
metadata: %POOL_METADATA%
spec:
  replicas: %REPLICAS%
  # An old pod goes only once a new one is ready for its sessions.
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: %POOL%}}
  template:
    metadata:
      labels: {app: %POOL%}
    spec:
      # A pod exits as soon as its sessions have left. This is the longest that it waits for that.
      terminationGracePeriodSeconds: 300
      # A new version is ready only once it has taken a session over from the old one.
      readinessGates: [{conditionType: sojourn.dev/accepts-sessions}]
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: %USER%, seccompProfile: {type: RuntimeDefault}}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: %POOL%}}
      initContainers:
        - name: sojourn
          image: %SOJOURN_IMAGE%
          args: [copy-self, /sojourn-bin]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: bin, mountPath: /sojourn-bin}
      containers:
        - name: server
          image: %IMAGE%
          command: [/sojourn-bin/sojourn]
          args: %HOST_ARGUMENTS%
          envFrom: %ENV_FROM%
          ports:
            - {name: clients, containerPort: 7070}
            - {name: handoff, containerPort: 7071}
          # The host opens its ports once your server listens, and exits when your server does.
          startupProbe:
            tcpSocket: {port: clients}
            periodSeconds: 1
            failureThreshold: 150
          # The sessions of a pod that stays unready go to other pods.
          readinessProbe:
            httpGet: {path: %PROBE%, port: clients}
            periodSeconds: 2
            timeoutSeconds: 3
          # A restart loses what has not been saved, so this is slow to give up.
          livenessProbe:
            tcpSocket: {port: clients}
            timeoutSeconds: 5
            failureThreshold: 6
          # Set these to what your server needs.
          resources: {requests: {cpu: 50m, memory: 128Mi}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: token, mountPath: /var/run/sojourn, readOnly: true}
            - {name: bin, mountPath: /sojourn-bin, readOnly: true}
      volumes:
        # The operator makes this Secret.
        - {name: token, secret: {secretName: %TOKEN%}}
        - {name: bin, emptyDir: {}}
---
# Nodes are drained of one server at a time, so that its sessions have somewhere to go.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: %POOL_METADATA%
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: %POOL%}}
---
# Clients connect here. Point your Ingress at it.
apiVersion: v1
kind: Service
metadata: %GATEWAY_METADATA%
spec:
  selector: {app: %GATEWAY%}
  ports: [{name: http, port: 80, targetPort: http}]
---
apiVersion: apps/v1
kind: Deployment
metadata: %GATEWAY_METADATA%
spec:
  replicas: 2
  strategy: {rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
  selector: {matchLabels: {app: %GATEWAY%}}
  template:
    metadata:
      labels: {app: %GATEWAY%}
    spec:
      serviceAccountName: %GATEWAY%
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: %GATEWAY%}}
      containers:
        - name: gateway
          image: %SOJOURN_IMAGE%
          args: %GATEWAY_ARGUMENTS%
          ports:
            - {name: http, containerPort: 8080}
            - {name: metrics, containerPort: 9090}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          resources: {requests: {cpu: 50m, memory: 64Mi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: %GATEWAY_METADATA%
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: %GATEWAY%}}
---
apiVersion: v1
kind: ServiceAccount
metadata: %GATEWAY_METADATA%
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: %GATEWAY_METADATA%
rules:
  - {apiGroups: [sojourn.dev], resources: [sessions], verbs: [list, watch, create, delete]}
  - {apiGroups: [sojourn.dev], resources: [servers], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: %GATEWAY_METADATA%
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: %GATEWAY%}
subjects: [{kind: ServiceAccount, name: %GATEWAY%}]
