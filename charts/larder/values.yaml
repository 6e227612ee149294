# standalone deploys a proxy. sidecar deploys none, and is for a chart that
# depends on this one and includes the "larder.sidecar" template. injector adds
# the sidecar to each pod annotated larder-cache/upstream, on Kubernetes 1.36 or later.
mode: standalone

injector:
  # A label selector for the namespaces whose pods may ask for the sidecar. Empty selects all.
  namespaceSelector: {}

# The application, such as http://shop:3000. Required, except by the injector.
upstream: ""

# Build the image from the Dockerfile, and push it where your cluster can pull it.
image:
  repository: larder
  tag: "" # the chart's appVersion
  pullPolicy: IfNotPresent

# The container's ports.
ports:
  http: 8080
  https: 8443
  admin: 9090
  peers: 7946 # TCP and UDP

# Any other setting by its full name, such as LARDER_DEFAULT_TTL: 90s.
settings: {}

# The list under "rules" in a rules file. A change restarts no pod.
rules: []

# Without a token, the admin port gives other pods only its probes and metrics.
adminToken:
  secretName: ""
  key: token

# Makes the replicas one cache, with no other server.
peers:
  enabled: false
  # Your Secret, with at least 32 characters under the key. Without one, the chart makes
  # one and keeps it across upgrades. helm template cannot keep it, so set this for Argo CD.
  secretName: ""
  key: secret
  namespace: "" # <Kubernetes namespace>/<release>
  # Annotates the pods so that Istio's and Linkerd's proxies leave ports.peers alone.
  bypassMesh: true
  # For a sidecar whose pods do not include "larder.peerLabels": labels that they have, and no others.
  selector: {}

# The Secret that holds the Redis URL, which makes the replicas one cache through Redis instead.
redis:
  secretName: ""
  key: url
  namespace: "" # <Kubernetes namespace>/<release>

# A Secret of type kubernetes.io/tls, served on ports.https.
tls:
  secretName: ""
  http3: false # also serves HTTP/3 on that port, by UDP

# A PersistentVolumeClaim for warm restarts. It serves one pod at a time.
snapshot:
  claimName: ""

# A second tier of the cache, which also survives a restart of the container. Its volume
# is an emptyDir, or a PersistentVolumeClaim that serves one pod at a time.
disk:
  size: "" # such as 20Gi; empty for no disk
  claimName: ""

# After SIGTERM: how long to keep serving while the pod leaves its Services, and
# how long requests then get to finish.
drainSeconds: 10
shutdownSeconds: 20

# The cache takes half of the memory limit, unless LARDER_CACHE_SIZE is set.
resources:
  requests:
    cpu: 100m
    memory: 512Mi
  limits:
    memory: 512Mi

# Added as written, for settings from other Secrets and for CA files.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# A ConfigMap for Grafana's dashboard loader.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

# A PrometheusRule.
alerts:
  enabled: false
  labels: {}

# The rest is for the standalone mode.

replicas: 1
imagePullSecrets: []
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}

service:
  type: ClusterIP
  annotations: {}

ingress:
  enabled: false
  className: ""
  annotations: {}
  hosts: []
  tlsSecretName: ""

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  cpuPercent: 70

podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

serviceMonitor:
  enabled: false
  labels: {}

networkPolicy:
  enabled: false
  from: [] # who may send traffic; empty allows all
  adminFrom: [] # who may reach the admin port; empty allows none
