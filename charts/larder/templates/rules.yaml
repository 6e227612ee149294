{{- with .Values.rules }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "larder.metadata" (list $ "-rules" dict) | nindent 2 }}
data:
  rules.yaml: |
    {{- dict "rules" . | toYaml | nindent 4 }}
{{- end }}
