{{- /* Mistakes that take more than one value to make. */ -}}
{{- if ne .Values.mode "standalone" }}
  {{- range list "ingress" "autoscaling" "podDisruptionBudget" "serviceMonitor" "networkPolicy" }}
    {{- if (get $.Values .).enabled }}
      {{- fail (printf "%s.enabled needs mode: standalone; a sidecar's pods belong to your own chart" .) }}
    {{- end }}
  {{- end }}
{{- else if and .Values.snapshot.claimName (or .Values.autoscaling.enabled (gt (int .Values.replicas) 1)) }}
  {{- fail "snapshot.claimName needs replicas: 1 and no autoscaling; several replicas warm from each other with peers.enabled, or from Redis" }}
{{- else if and (.Values.disk).claimName (or .Values.autoscaling.enabled (gt (int .Values.replicas) 1)) }}
  {{- fail "disk.claimName needs replicas: 1 and no autoscaling; without it, each replica has an emptyDir" }}
{{- end }}
{{- if eq .Values.mode "injector" }}
  {{- include "larder.checkInjector" . }}
{{- else if (.Values.injector).namespaceSelector }}
  {{- fail "injector.namespaceSelector needs mode: injector" }}
{{- end }}
{{- if and (.Values.disk).claimName (not .Values.disk.size) }}
  {{- fail "disk.claimName needs disk.size" }}
{{- end }}
{{- $settings := include "larder.addedNames" . | fromJsonArray }}
{{- if has "LARDER_HTTP3" $settings }}
  {{- fail "set tls.http3 in place of LARDER_HTTP3, so that the UDP port is opened too" }}
{{- end }}
{{- if and .Values.tls.http3 (not .Values.tls.secretName) }}
  {{- fail "tls.http3 needs tls.secretName" }}
{{- end }}
{{- $ports := list (int .Values.ports.http) (int .Values.ports.admin) }}
{{- if .Values.tls.secretName }}
  {{- $ports = append $ports (int .Values.ports.https) }}
{{- end }}
{{- if ne (len $ports) (len (uniq $ports)) }}
  {{- fail "ports.http, ports.https and ports.admin must differ" }}
{{- end }}
{{- $peers := include "larder.peers" . | fromYaml }}
{{- if $peers.enabled }}
  {{- if .Values.redis.secretName }}
    {{- fail "peers.enabled and redis.secretName cannot both be set: a fleet is made of peers, or goes through Redis" }}
  {{- end }}
  {{- range list "LARDER_REDIS_URL" "LARDER_REDIS_URL_FILE" }}
    {{- if has . $settings }}
      {{- fail (printf "peers.enabled and %s cannot both be set: a fleet is made of peers, or goes through Redis" .) }}
    {{- end }}
  {{- end }}
  {{- if has "LARDER_PEER_SECRET_FILE" $settings }}
    {{- fail "peers.enabled takes its secret from peers.secretName, and not from LARDER_PEER_SECRET_FILE" }}
  {{- end }}
  {{- if has (int $peers.port) $ports }}
    {{- fail "ports.peers must differ from the other ports" }}
  {{- end }}
  {{- if and .Values.peers.selector (ne .Values.mode "sidecar") }}
    {{- fail "peers.selector needs mode: sidecar; the chart labels its own pods" }}
  {{- end }}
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
