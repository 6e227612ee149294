{{- if eq .Values.mode "standalone" }}
apiVersion: v1
kind: Service
metadata:
  {{- include "larder.metadata" (list . "" dict) | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "larder.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 80, targetPort: {{ int .Values.ports.http }}}
    {{- if .Values.tls.secretName }}
    - {name: https, port: 443, targetPort: {{ int .Values.ports.https }}}
    {{- end }}
    {{- if .Values.tls.http3 }}
    - {name: http3, port: 443, targetPort: {{ int .Values.ports.https }}, protocol: UDP}
    {{- end }}
---
{{- /* Headless, so its name resolves to every pod; a draining pod still takes purges. */}}
apiVersion: v1
kind: Service
metadata:
  {{- include "larder.metadata" (list . "-admin" (dict "app.kubernetes.io/component" "admin")) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "larder.selector" . | nindent 4 }}
  ports:
    - {name: admin, port: {{ int .Values.ports.admin }}, targetPort: {{ int .Values.ports.admin }}}
{{- end }}
