{{/* Short enough for the suffixes that other objects add. */}}
{{- define "larder.name" -}}
{{- if contains "larder" .Release.Name -}}
{{- .Release.Name -}}
{{- else -}}
{{- printf "%s-larder" (.Release.Name | trunc 46 | trimSuffix "-") -}}
{{- end -}}
{{- end -}}

{{- define "larder.selector" -}}
app.kubernetes.io/name: larder
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* An object's metadata. It takes the chart's context, a suffix and more labels. */}}
{{- define "larder.metadata" -}}
{{- $ := index . 0 -}}
name: {{ include "larder.name" $ }}{{ index . 1 }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- $own := dict "app.kubernetes.io/version" $.Chart.AppVersion "app.kubernetes.io/managed-by" $.Release.Service }}
  {{- merge (include "larder.selector" $ | fromYaml) (default dict (index . 2)) $own | toYaml | nindent 2 }}
{{- end -}}
