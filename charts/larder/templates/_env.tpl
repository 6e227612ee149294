{{/* The names of the variables that settings and extraEnv add, as a JSON list. */}}
{{- define "larder.addedNames" -}}
{{- $names := keys (default dict .Values.settings) -}}
{{- range .Values.extraEnv -}}
  {{- $names = append $names .name -}}
{{- end -}}
{{- toJson $names -}}
{{- end -}}

{{/* The container's environment. It takes the chart's context and the drain delay. */}}
{{- define "larder.env" -}}
{{- $ := first . -}}
{{- $values := $.Values -}}
{{- $env := dict
  "LARDER_UPSTREAM" (required "set upstream to the application's address, such as http://shop:3000" $values.upstream)
  "LARDER_LISTEN" (printf ":%d" (int $values.ports.http))
  "LARDER_ADMIN_LISTEN" (printf ":%d" (int $values.ports.admin))
  "LARDER_DRAIN_DELAY" (printf "%ds" (int (last .)))
  "LARDER_SHUTDOWN_TIMEOUT" (printf "%ds" (int $values.shutdownSeconds))
-}}
{{- $from := dict "LARDER_REPLICA_NAME" (dict "fieldRef" (dict "fieldPath" "metadata.name")) -}}
{{- if $values.rules -}}
  {{- $_ := set $env "LARDER_RULES" "/etc/larder/rules/rules.yaml" -}}
{{- end -}}
{{- if $values.tls.secretName -}}
  {{- $_ := set $env "LARDER_TLS_LISTEN" (printf ":%d" (int $values.ports.https)) -}}
  {{- $_ := set $env "LARDER_TLS_CERT_FILE" "/etc/larder/tls/tls.crt" -}}
  {{- $_ := set $env "LARDER_TLS_KEY_FILE" "/etc/larder/tls/tls.key" -}}
{{- end -}}
{{- if $values.tls.http3 -}}
  {{- $_ := set $env "LARDER_HTTP3" "true" -}}
{{- end -}}
{{- if $values.snapshot.claimName -}}
  {{- $_ := set $env "LARDER_SNAPSHOT_DIR" "/var/lib/larder" -}}
{{- end -}}
{{- with ($values.disk).size -}}
  {{- $_ := set $env "LARDER_DISK_DIR" "/var/cache/larder" -}}
  {{- $_ := set $env "LARDER_DISK_SIZE" . -}}
{{- end -}}
{{- with $values.adminToken.secretName -}}
  {{- $_ := set $from "LARDER_ADMIN_TOKEN" (dict "secretKeyRef" (dict "name" . "key" $values.adminToken.key)) -}}
{{- end -}}
{{- with $values.redis.secretName -}}
  {{- $_ := set $from "LARDER_REDIS_URL" (dict "secretKeyRef" (dict "name" . "key" $values.redis.key)) -}}
  {{- $_ := set $env "LARDER_NAMESPACE" ($values.redis.namespace | default (printf "%s/%s" $.Release.Namespace $.Release.Name)) -}}
{{- end -}}
{{- $peers := include "larder.peers" $ | fromYaml -}}
{{- if $peers.enabled -}}
  {{- /* The pod's DNS search path completes the name, whatever the cluster's domain is. */ -}}
  {{- $_ := set $env "LARDER_PEERS" (printf "%s-peers.%s.svc" (include "larder.name" $) $.Release.Namespace) -}}
  {{- $_ := set $env "LARDER_PEER_LISTEN" (printf ":%d" (int $peers.port)) -}}
  {{- $_ := set $env "LARDER_NAMESPACE" $peers.namespace -}}
  {{- $_ := set $from "LARDER_PEER_SECRET" (dict "secretKeyRef" $peers.secret) -}}
{{- end -}}

{{- range $name, $value := $values.settings -}}
  {{- if or (hasKey $env $name) (hasKey $from $name) -}}
    {{- fail (printf "settings.%s: the chart sets this from its other values; see values.yaml" $name) -}}
  {{- end -}}
  {{- /* Helm reads numbers as floats, which only toJson writes without an exponent. */ -}}
  {{- $_ := set $env $name (ternary $value (toJson $value) (kindIs "string" $value)) -}}
{{- end -}}

{{- /* Kubernetes would expand $(NAME), and reads $$ as one dollar sign. */ -}}
{{- range $name, $value := $env }}
- {name: {{ $name }}, value: {{ replace "$" "$$" $value | toJson }}}
{{- end }}
{{- range $name, $source := $from }}
- name: {{ $name }}
  valueFrom:
    {{- toYaml $source | nindent 4 }}
{{- end }}
{{- with $values.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end -}}
