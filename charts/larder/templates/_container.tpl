{{/*
For your own chart; each takes .Subcharts.larder and gives items of a list.

  larder.sidecar       under initContainers: a native sidecar
  larder.plainSidecar  under containers, where there are no native sidecars
  larder.volumes       under volumes

These two give entries of a map, and nothing without peers.enabled.

  larder.peerLabels       under the pod's labels
  larder.peerAnnotations  under the pod's annotations
*/}}

{{/* A native sidecar gets SIGTERM once the application has gone, too late for a delay to help. Its hook runs at once. */}}
{{- define "larder.sidecar" -}}
- name: larder
  restartPolicy: Always
  lifecycle:
    preStop:
      exec:
        command: [larder, drain]
  {{- include "larder.container" (list . 0) | nindent 2 }}
{{- end -}}

{{- define "larder.plainSidecar" -}}
- name: larder
  {{- include "larder.container" (list . .Values.drainSeconds) | nindent 2 }}
{{- end -}}

{{- define "larder.volumes" -}}
{{- if .Values.rules }}
- name: larder-rules
  configMap:
    name: {{ include "larder.name" . }}-rules
{{- end }}
{{- with .Values.tls.secretName }}
- name: larder-tls
  secret:
    secretName: {{ quote . }}
{{- end }}
{{- with .Values.snapshot.claimName }}
- name: larder-snapshot
  persistentVolumeClaim:
    claimName: {{ quote . }}
{{- end }}
{{- if (.Values.disk).size }}
- name: larder-disk
  {{- with .Values.disk.claimName }}
  persistentVolumeClaim:
    claimName: {{ quote . }}
  {{- else }}
  emptyDir:
    sizeLimit: {{ .Values.disk.size }}
  {{- end }}
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/* No subPath: Kubernetes would not update such a file. */}}
{{- define "larder.volumeMounts" -}}
{{- if .Values.rules }}
- {name: larder-rules, mountPath: /etc/larder/rules, readOnly: true}
{{- end }}
{{- if .Values.tls.secretName }}
- {name: larder-tls, mountPath: /etc/larder/tls, readOnly: true}
{{- end }}
{{- if .Values.snapshot.claimName }}
- {name: larder-snapshot, mountPath: /var/lib/larder}
{{- end }}
{{- if (.Values.disk).size }}
- {name: larder-disk, mountPath: /var/cache/larder}
{{- end }}
{{- with .Values.extraVolumeMounts }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/* It takes the chart's context and the drain delay. */}}
{{- define "larder.container" -}}
{{- $values := (first .).Values -}}
{{- $admin := int $values.ports.admin -}}
{{- $peers := include "larder.peers" (first .) | fromYaml -}}
{{- include "larder.checkPeerLabels" (first .) -}}
{{- $scheme := ternary "HTTP" "HTTPS" (empty ($values.settings).LARDER_ADMIN_TLS_CERT_FILE) -}}
image: {{ printf "%s:%s" $values.image.repository ($values.image.tag | default (first .).Chart.AppVersion) | quote }}
imagePullPolicy: {{ $values.image.pullPolicy }}
env:
  {{- include "larder.env" . | trim | nindent 2 }}
ports:
  - {name: larder-http, containerPort: {{ int $values.ports.http }}}
  {{- if $values.tls.secretName }}
  - {name: larder-https, containerPort: {{ int $values.ports.https }}}
  {{- end }}
  {{- if $values.tls.http3 }}
  - {name: larder-http3, containerPort: {{ int $values.ports.https }}, protocol: UDP}
  {{- end }}
  - {name: larder-admin, containerPort: {{ $admin }}}
  {{- if $peers.enabled }}
  - {name: larder-peers, containerPort: {{ int $peers.port }}, protocol: TCP}
  - {name: larder-gossip, containerPort: {{ int $peers.port }}, protocol: UDP}
  {{- end }}
{{- /* No probe waits on the application, which starts only after a native sidecar has. */}}
startupProbe:
  httpGet: {path: /healthz, port: {{ $admin }}, scheme: {{ $scheme }}}
  periodSeconds: 1
  failureThreshold: 30
livenessProbe:
  httpGet: {path: /healthz, port: {{ $admin }}, scheme: {{ $scheme }}}
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: {{ $admin }}, scheme: {{ $scheme }}}
  periodSeconds: 2
  timeoutSeconds: 2
resources:
  {{- toYaml $values.resources | nindent 2 }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- with include "larder.volumeMounts" (first .) | trim }}
volumeMounts:
  {{- nindent 2 . }}
{{- end }}
{{- end -}}
