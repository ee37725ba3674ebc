{{- $unique := include "sojourn.unique" . }}
{{- $pools := dict "job" "pools" "namespace" .Values.watchNamespace }}
{{- $cluster := dict "job" "cluster" "namespace" "" }}
{{- $own := dict "job" "own" "namespace" .Release.Namespace -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "sojourn.metadata" . | nindent 2 }}
{{- range list $pools $cluster $own }}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $unique }}:{{ .job }}
  {{- with .namespace }}
  namespace: {{ quote . }}
  {{- end }}
rules:
  {{- if eq .job "pools" }}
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
  {{- range $.Values.scalableResources }}
  {{- $parts := splitn "." 2 . }}
  - {apiGroups: [{{ quote $parts._1 }}], resources: [{{ print $parts._0 "/scale" | quote }}], verbs: [get, patch]}
  {{- end }}
  {{- else if eq .job "cluster" }}
  # Zones, cordons and taints.
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
  # Who is asking for a lookup, and whether they may.
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
  {{- else }}
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch, create, update]}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], resourceNames: [sojourn-key], verbs: [get]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $unique }}:{{ .job }}
  {{- with .namespace }}
  namespace: {{ quote . }}
  {{- end }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: "{{ $unique }}:{{ .job }}"}
subjects:
  - {kind: ServiceAccount, name: {{ $.Release.Name }}, namespace: {{ $.Release.Namespace }}}
{{- end }}
{{- if .Values.aggregateRoles }}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $unique }}:{{ $role }}
  labels:
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  # Not the status subresources: they are the record of who owns a session.
  - {apiGroups: [sojourn.dev], resources: [serverpools, servers, sessions, sessionclaims], verbs: [{{ $verbs }}]}
{{- end }}
{{- end }}
