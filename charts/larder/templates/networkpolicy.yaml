{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "larder.metadata" (list . "" dict) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "larder.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: {{ int .Values.ports.http }}
        {{- if .Values.tls.secretName }}
        - port: {{ int .Values.ports.https }}
        {{- end }}
        {{- if .Values.tls.http3 }}
        - {port: {{ int .Values.ports.https }}, protocol: UDP}
        {{- end }}
      {{- with .Values.networkPolicy.from }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- with .Values.networkPolicy.adminFrom }}
    - ports:
        - port: {{ int $.Values.ports.admin }}
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- $peers := include "larder.peers" . | fromYaml }}
    {{- if $peers.enabled }}
    - ports:
        - {port: {{ int $peers.port }}, protocol: TCP}
        - {port: {{ int $peers.port }}, protocol: UDP}
      from:
        - podSelector:
            matchLabels:
              {{- include "larder.selector" . | nindent 14 }}
    {{- end }}
{{- end }}
