{{- /* Mistakes that take more than one value to make. */ -}}
{{- if eq .Values.mode "sidecar" }}
  {{- range list "ingress" "autoscaling" "podDisruptionBudget" "serviceMonitor" "networkPolicy" }}
    {{- if (get $.Values .).enabled }}
      {{- fail (printf "%s.enabled needs mode: standalone; a sidecar's pods belong to your own chart" .) }}
    {{- end }}
  {{- end }}
{{- else if and .Values.snapshot.claimName (or .Values.autoscaling.enabled (gt (int .Values.replicas) 1)) }}
  {{- fail "snapshot.claimName needs replicas: 1 and no autoscaling; several replicas warm from Redis instead" }}
{{- else if and (.Values.disk).claimName (or .Values.autoscaling.enabled (gt (int .Values.replicas) 1)) }}
  {{- fail "disk.claimName needs replicas: 1 and no autoscaling; without it, each replica has an emptyDir" }}
{{- end }}
{{- if and (.Values.disk).claimName (not .Values.disk.size) }}
  {{- fail "disk.claimName needs disk.size" }}
{{- end }}
{{- $ports := list (int .Values.ports.http) (int .Values.ports.admin) }}
{{- if .Values.tls.secretName }}
  {{- $ports = append $ports (int .Values.ports.https) }}
{{- end }}
{{- if ne (len $ports) (len (uniq $ports)) }}
  {{- fail "ports.http, ports.https and ports.admin must differ" }}
{{- end }}
{{- if and .Values.ingress.enabled (not .Values.ingress.hosts) }}
  {{- fail "ingress.enabled needs at least one name in ingress.hosts" }}
{{- end }}
{{- if gt (int .Values.autoscaling.minReplicas) (int .Values.autoscaling.maxReplicas) }}
  {{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" }}
{{- end }}
{{- if and .Values.serviceMonitor.enabled (.Values.settings).LARDER_ADMIN_TLS_CERT_FILE }}
  {{- fail "serviceMonitor scrapes plain HTTP; with TLS on the admin port, write one that trusts your certificate" }}
{{- end }}
