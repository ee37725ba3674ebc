{{- range $gateway := .Values.gateways }}
{{- $pool := required "each gateway needs a pool" .pool }}
{{- $namespace := required "each gateway needs its pool's namespace" .namespace }}
{{- $selector := include "sojourn.gatewaySelector" . | fromJson }}
{{- $name := get $selector "app.kubernetes.io/instance" }}
{{- $metadata := toJson (dict "name" $name "namespace" $namespace "labels" $selector) }}
{{- $reports := or .site .positionHeaders }}
{{- $delay := int (dig "shutdownDelaySeconds" 5 $gateway) }}
{{- $drain := int (dig "drainSeconds" 15 $gateway) }}
{{- if lt (min $delay $drain) 1 }}{{ fail "give shutdownDelaySeconds and drainSeconds as whole numbers above zero" }}{{ end }}
{{- if eq (empty .authorize) (empty .anyone) }}{{ fail "give each gateway either authorize or anyone: true" }}{{ end }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{ $metadata }}
spec:
  replicas: {{ dig "replicas" 2 $gateway }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector: {matchLabels: {{ toJson $selector }}}
  template:
    metadata: {labels: {{ toJson $selector }}}
    spec:
      serviceAccountName: {{ quote $name }}
      terminationGracePeriodSeconds: {{ add $delay $drain 10 }}
      imagePullSecrets: {{ toJson $.Values.imagePullSecrets }}
      nodeSelector: {{ toJson (default dict .nodeSelector) }}
      tolerations: {{ toJson (default list .tolerations) }}
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {{ toJson $selector }}}
      containers:
        - name: gateway
          image: {{ printf "%s:%v" $.Values.image.repository $.Values.image.tag | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args:
            - gateway
            - "--metrics-listen=:9090"
            - {{ print "--pool=" $pool | quote }}
            - {{ print "--log-format=" $.Values.logFormat | quote }}
            - {{ ternary "--anyone" (print "--authorize=" .authorize) (empty .authorize) | quote }}
            {{- range required "each gateway needs routes" .routes }}
            - {{ print "--route=" . | quote }}
            {{- end }}
            {{- range $field, $flag := dict "idleTimeout" "idle-timeout" "keepAliveTimeout" "keep-alive-timeout" "site" "site" "positionHeaders" "position-headers" }}
            {{- with get $gateway $field }}
            - {{ printf "--%s=%v" $flag . | quote }}
            {{- end }}
            {{- end }}
            {{- if or (hasKey $gateway "shutdownDelaySeconds") (hasKey $gateway "drainSeconds") }}
            - --shutdown-delay={{ $delay }}s
            - --drain-time={{ $drain }}s
            {{- end }}
            {{- if .passKeyless }}
            - --pass-keyless
            {{- end }}
            {{- range .allowOrigins }}
            - {{ print "--allow-origin=" . | quote }}
            {{- end }}
            {{- with .trustedProxies }}
            - {{ print "--trusted-proxies=" (join "," .) | quote }}
            {{- end }}
            {{- if $reports }}
            - {{ printf "--operator=%s://%s.%s" (include "sojourn.scheme" $ | lower) $.Release.Name $.Release.Namespace | quote }}
            {{- end }}
            {{- range .extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- if .caConfigMap }}
          env: [{name: SSL_CERT_FILE, value: /ca/ca.crt}]
          volumeMounts: [{name: ca, mountPath: /ca, readOnly: true}]
          {{- end }}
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
          resources: {{ toJson (default $.Values.resources .resources) }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      {{- with .caConfigMap }}
      volumes: [{name: ca, configMap: {name: {{ quote . }}}}]
      {{- end }}
---
apiVersion: v1
kind: Service
metadata: {{ $metadata }}
spec:
  type: {{ default "ClusterIP" .serviceType }}
  selector: {{ toJson $selector }}
  ports: [{name: http, port: 80, targetPort: http}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{ $metadata }}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {{ toJson $selector }}}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{ $metadata }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{ $metadata }}
rules:
  - apiGroups: [sojourn.dev]
    resources: [sessions]
    # The operator takes observations from whoever may update sessions.
    verbs: [list, watch, create, delete{{ if $reports }}, update{{ end }}]
  - apiGroups: [sojourn.dev]
    resources: [servers]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{ $metadata }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ quote $name }}}
subjects: [{kind: ServiceAccount, name: {{ quote $name }}, namespace: {{ quote $namespace }}}]
{{- if $.Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{ toJson (dict "name" $name "namespace" $namespace "labels" (merge (dict) $selector $.Values.serviceMonitor.labels)) }}
spec:
  selector: {matchLabels: {{ toJson $selector }}}
  podMetricsEndpoints: [{port: metrics}]
{{- end }}
{{- end }}
