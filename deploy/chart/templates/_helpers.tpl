{{- define "sojourn.selector" -}}
app.kubernetes.io/name: sojourn
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "sojourn.labels" -}}
{{ include "sojourn.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* The metadata of an object in the release's namespace. */}}
{{- define "sojourn.metadata" -}}
name: {{ .Release.Name }}
namespace: {{ .Release.Namespace }}
labels:
  {{- include "sojourn.labels" . | nindent 2 }}
{{- end }}

{{/* A prefix for names that other releases, in other namespaces, must not share. */}}
{{- define "sojourn.unique" -}}
{{ .Release.Namespace }}:{{ .Release.Name }}
{{- end }}

{{- define "sojourn.scheme" -}}
{{ ternary "HTTP" "HTTPS" (empty .Values.tls.secretName) }}
{{- end }}

{{/* The labels of the pods of one entry of `gateways`, as JSON. */}}
{{- define "sojourn.gatewaySelector" -}}
{{ toJson (dict "app.kubernetes.io/name" "sojourn-gateway" "app.kubernetes.io/instance" (default (print .pool "-gateway") .name)) }}
{{- end }}
