{{/*
Renders "larder.sidecar" and "larder.volumes" with placeholders for what annotations choose.
It takes the chart's context and which one of profile, rules and peers to leave out, if any.
The templates make integers of the ports, so those placeholders are numbers that no port can be.
*/}}
{{- define "larder.placeholderSidecar" -}}
{{- $ := first . -}}
{{- $without := last . -}}
{{- $values := deepCopy $.Values -}}
{{- $_ := set $values "upstream" "http://127.0.0.1:larder-placeholder-upstream" -}}
{{- $_ := set $values "resources" "larder-placeholder-resources" -}}
{{- $_ := set $values.ports "http" 918273001 -}}
{{- $_ := set $values.ports "admin" 918273002 -}}
{{- $_ := set $values "settings" (omit (default dict $values.settings) "LARDER_PROFILE") -}}
{{- if ne $without "profile" -}}
  {{- $_ := set $values.settings "LARDER_PROFILE" "larder-placeholder-profile" -}}
{{- end -}}
{{- $_ := set $values "rules" (ne $without "rules") -}}
{{- $_ := set $values "peers" (dict "enabled" (ne $without "peers")
  "secretName" "larder-placeholder-secret" "namespace" "larder-placeholder-namespace/larder-placeholder-peers") -}}
{{- $release := dict "Name" "larder-placeholder-name" "Namespace" "larder-placeholder-namespace" -}}
{{- $context := dict "Values" $values "Chart" $.Chart "Release" $release "larderPeerLabelsIncluded" true -}}
containers:
  {{- include "larder.sidecar" $context | nindent 2 }}
volumes:
  {{- include "larder.volumes" $context | nindent 2 }}
{{- end -}}

{{/* The policy's variables for what a pod gets. They build on "larder.annotationVariables". */}}
{{- define "larder.injectedVariables" -}}
{{- $full := include "larder.placeholderSidecar" (list . "") | fromYaml -}}
{{- $sidecar := first $full.containers -}}

{{- /* An item that disappears when an annotation is left out is injected only with that annotation. */ -}}
{{- $conditions := dict -}}
{{- range $name := list "profile" "rules" "peers" -}}
  {{- $rest := include "larder.placeholderSidecar" (list $ $name) | fromYaml | toJson -}}
  {{- range $item := concat $sidecar.env $sidecar.ports $sidecar.volumeMounts $full.volumes -}}
    {{- if not (contains (toJson $item) $rest) -}}
      {{- $_ := set $conditions (toJson $item) (printf `variables.%s != ""` $name) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- $with := dict "conditions" $conditions
  "whole" (dict
    "918273001" "int(variables.port)"
    "918273002" "int(variables.adminPort)"
    `"larder-placeholder-resources"` "variables.resources"
    `"larder-placeholder-memory"` "variables.memory"
    `"larder-placeholder-name-rules"` "variables.rules")
  "parts" (list
    (list "918273001" "variables.port")
    (list "918273002" "variables.adminPort")
    (list "larder-placeholder-upstream" "variables.upstream")
    (list "larder-placeholder-profile" "variables.profile")
    (list "larder-placeholder-secret" "variables.peersSecret")
    (list "larder-placeholder-peers" "variables.peers")
    (list "larder-placeholder-namespace" "request.namespace")
    (list "larder-placeholder-name" "variables.fleet"))
-}}
{{- $resources := default dict .Values.resources -}}
{{- $memory := dict "memory" "larder-placeholder-memory" -}}
{{- $resized := mergeOverwrite (deepCopy $resources) (dict "requests" $memory "limits" $memory) -}}
{{- $peers := include "larder.peers" . | fromYaml -}}
{{- $peersOn := dict "Release" .Release "Values" (dict "ports" .Values.ports "peers" (dict "enabled" true "bypassMesh" $peers.bypassMesh)) -}}
- name: resources
  expression: |-
    variables.memory == "" ? {{ include "larder.cel" (list $resources $with) | indent 4 | trim }}
      : {{ include "larder.cel" (list $resized $with) | indent 4 | trim }}
- name: sidecar
  expression: |-
    {{- include "larder.cel" (list $sidecar $with) | nindent 4 }}
- name: volumes
  expression: |-
    {{- include "larder.cel" (list $full.volumes $with) | nindent 4 }}
{{- /* As in "larder.peerAnnotations", the ports that the pod already lists are kept. Without dyn, an empty map fails the type check. */}}
- name: meshAnnotations
  expression: |-
    dyn((variables.peers == "" ? {} : {{ include "larder.peerAnnotations" $peersOn | fromYaml | toJson }}).transformMap(name, port,
      (variables.annotations[?name].orValue("").replace(" ", "").split(",").filter(p, p != "" && p != port) + [string(port)]).join(",")))
{{- end -}}

{{/* Refuses a cluster that cannot inject, and values that cannot be shared by unrelated applications. */}}
{{- define "larder.checkInjector" -}}
{{- $apis := .Capabilities.APIVersions -}}
{{- /* Helm knows single kinds only when it has asked a cluster. */ -}}
{{- $unserved := and ($apis.Has "admissionregistration.k8s.io/v1/MutatingWebhookConfiguration") (not ($apis.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy")) -}}
{{- if or $unserved (semverCompare "<1.36.0-0" .Capabilities.KubeVersion.Version) -}}
  {{- fail (printf "mode: injector needs the MutatingAdmissionPolicy of Kubernetes 1.36 or later, which this cluster (%s) does not serve; use mode: sidecar, and include \"larder.sidecar\" in your own chart" .Capabilities.KubeVersion.Version) -}}
{{- end -}}
{{- $settings := include "larder.addedNames" . | fromJsonArray -}}
{{- $peers := default dict .Values.peers -}}
{{- $fleet := "annotate each application's pods with larder-cache/peers" -}}
{{- $shared := print "all applications would share one cache, so " $fleet -}}
{{- $claim := "a claim serves one pod" -}}
{{- range list
  (list "upstream" .Values.upstream "annotate each pod with larder-cache/upstream")
  (list "rules" .Values.rules "name a ConfigMap of the pod's own namespace in larder-cache/rules")
  (list "peers.enabled" $peers.enabled $fleet)
  (list "peers.namespace" $peers.namespace $fleet)
  (list "peers.selector" $peers.selector $fleet)
  (list "peers.secretName" $peers.secretName "name the Secret in larder-cache/peers-secret")
  (list "LARDER_PEER_SECRET_FILE" (has "LARDER_PEER_SECRET_FILE" $settings) "name a Secret in larder-cache/peers-secret")
  (list "redis.secretName" .Values.redis.secretName $shared)
  (list "LARDER_REDIS_URL" (has "LARDER_REDIS_URL" $settings) $shared)
  (list "LARDER_REDIS_URL_FILE" (has "LARDER_REDIS_URL_FILE" $settings) $shared)
  (list "LARDER_PEERS" (has "LARDER_PEERS" $settings) $shared)
  (list "LARDER_NAMESPACE" (has "LARDER_NAMESPACE" $settings) $fleet)
  (list "snapshot.claimName" .Values.snapshot.claimName $claim)
  (list "disk.claimName" (.Values.disk).claimName $claim)
-}}
  {{- if index . 1 -}}
    {{- fail (printf "%s cannot be set with mode: injector; %s" (index . 0) (index . 2)) -}}
  {{- end -}}
{{- end -}}
{{- end -}}
