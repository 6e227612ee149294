package e2e

import (
	"fmt"
	"net/http"
	"syscall"
	"testing"
)

const (
	probesPass  = "startup=200 live=200 ready=200"
	probesDrain = "startup=200 live=200 ready=503"
)

func TestChartNeedsOnlyAnUpstream(t *testing.T) {
	t.Parallel()
	o := newOrigin(t, cacheable)
	n := node{release: render(t, chart, freePorts(t)+"upstream: "+o.URL)}
	equal(t, "objects", n.release.String(), "Service/shop-larder Service/shop-larder-admin Deployment/shop-larder")
	l, c := n.run(t, "shop-larder")
	equal(t, "the Service's target", n.target(t, "shop-larder", "http"), l.addr)
	equal(t, "probes", c.probes(t), probesPass)
	l.get("/").is(200, "MISS", "v1")
	l.get("/").is(200, "HIT", "v1")
	l.admin(http.MethodPost, "/purge?all=true", "", "Host: 192.0.2.7").was(403, "")
	equal(t, "purged through loopback", l.purge("all=true"), 1)
}

func TestChartTakesEmptiedValues(t *testing.T) {
	t.Parallel()
	release := render(t, chart, "upstream: shop:3000\nsettings:\npodLabels:\nrules:\nserviceMonitor: {enabled: true, labels: null}")
	equal(t, "objects", release.String(), "Service/shop-larder Service/shop-larder-admin Deployment/shop-larder ServiceMonitor/shop-larder")
}

func TestChartDrainsWithinTheGracePeriod(t *testing.T) {
	t.Parallel()
	o := newOrigin(t, cacheable)
	n := node{release: render(t, chart, freePorts(t)+"drainSeconds: 100\nshutdownSeconds: 200\nupstream: "+o.URL)}
	pod := specOf[deploymentSpec](t, n.release, "Deployment/shop-larder").Template.Spec
	equal(t, "grace period", pod.TerminationGracePeriodSeconds, 315)
	l, c := n.run(t, "shop-larder")
	l.signal(syscall.SIGTERM)
	eventually(t, "readiness to fail", func() bool { return c.probes(t) == probesDrain })
	l.get("/").is(200, "MISS", "v1")
}

func TestChartPassesOnSettingsRulesSecretsAndTheSnapshot(t *testing.T) {
	t.Parallel()
	o, cert := newOrigin(t, func(c *call) { c.ok() }), newCertificate(t, "shop.test")
	n := node{root: t.TempDir(), secrets: map[string]map[string]string{"admin": {"token": "sesame"}, "cert": tlsSecret(t, cert)}}
	n.release = render(t, chart, freePorts(t)+"upstream: "+o.URL+`
drainSeconds: 0
adminToken: {secretName: admin}
tls: {secretName: cert}
snapshot: {claimName: cache}
settings:
  LARDER_MAX_OBJECT_SIZE: 1048576
  LARDER_MAX_CONNECTIONS: 2000000
  LARDER_CLIENT_REFRESH: true
  LARDER_UPSTREAM_HEALTH_PATH: '/$$(a)?b="{{c}}",d'
rules:
  - {match: {path: /kept}, ttl: 31536000}
`)
	equal(t, "strategy", specOf[deploymentSpec](t, n.release, "Deployment/shop-larder").Strategy.Type, "Recreate")
	l, c := n.run(t, "shop-larder")
	equal(t, "probes", c.probes(t), probesPass)
	open(t, client, http.MethodGet, l.adminURL+"/config", nil).finish().was(401, "")
	contains(t, "settings", l.admin(http.MethodGet, "/config", "").body, `"LARDER_MAX_CONNECTIONS": "2000000"`,
		`"LARDER_CLIENT_REFRESH": "true"`, `/$$(a)?b=\"{{c}}\",d`, `"LARDER_REPLICA_NAME": "shop-larder-0"`)

	secure := func() *answer {
		return open(t, cert.client(false), http.MethodGet, "https://"+n.target(t, "shop-larder", "https")+"/kept", nil).finish()
	}
	secure().is(200, "MISS", "v1")
	l.stop()
	l, _ = n.run(t, "shop-larder")
	eventually(t, "the snapshot", func() bool { return l.stats().Entries == 1 })
	secure().is(200, "HIT", "v1")
}

func TestChartOpensTheUDPPortForHTTP3(t *testing.T) {
	t.Parallel()
	o, cert := newOrigin(t, cacheable), newCertificate(t)
	n := node{root: t.TempDir(), secrets: map[string]map[string]string{"cert": tlsSecret(t, cert)}}
	n.release = render(t, chart, freePorts(t)+"tls: {secretName: cert, http3: true}\nnetworkPolicy: {enabled: true}\nupstream: "+o.URL)
	target := n.target(t, "shop-larder", "http3")
	contains(t, "Service", string(n.release.find(t, "Service/shop-larder").Spec), `"name":"http3","protocol":"UDP","port":443`)
	contains(t, "NetworkPolicy", string(n.release.find(t, "NetworkPolicy/shop-larder").Spec), `{"protocol":"UDP","port":`+portOf(target))
	n.run(t, "shop-larder")
	equal(t, "protocol", open(t, cert.quicClient(t), http.MethodGet, "https://"+target, nil).finish().is(200, "MISS", "v1").Proto, "HTTP/3.0")
}

func TestChartDiskOutlastsTheContainer(t *testing.T) {
	for disk, strategy := range map[string]string{"{size: 64Mi}": "RollingUpdate", "{size: 1G, claimName: cache}": "Recreate"} {
		t.Run(strategy, func(t *testing.T) {
			t.Parallel()
			o, n := newOrigin(t, cacheable), node{root: t.TempDir()}
			n.release = render(t, chart, freePorts(t)+"replicas: 1\ndrainSeconds: 0\nupstream: "+o.URL+"\ndisk: "+disk)
			equal(t, "strategy", specOf[deploymentSpec](t, n.release, "Deployment/shop-larder").Strategy.Type, strategy)
			for _, outcome := range []string{"MISS", "HIT"} {
				l, _ := n.run(t, "shop-larder")
				l.awaitOutput("disk loaded")
				l.get("/").is(200, outcome, "v1")
				l.stop()
			}
		})
	}
}

func TestChartProbesFollowTheAdminPortToTLS(t *testing.T) {
	t.Parallel()
	n := node{root: t.TempDir(), secrets: map[string]map[string]string{"cert": tlsSecret(t, newCertificate(t))}}
	n.release = render(t, chart, freePorts(t)+"upstream: "+freeAddr(t)+`
extraVolumes: [{name: admin, secret: {secretName: cert}}]
extraVolumeMounts: [{name: admin, mountPath: /admin}]
settings: {LARDER_ADMIN_TLS_CERT_FILE: /admin/tls.crt, LARDER_ADMIN_TLS_KEY_FILE: /admin/tls.key}
`)
	_, c := n.run(t, "shop-larder")
	equal(t, "probes", c.probes(t), probesPass)
}

func TestChartKeepsTheAdminPortPrivateWithEverythingOn(t *testing.T) {
	t.Parallel()
	release := render(t, chart, `
upstream: http://shop:3000
tls: {secretName: cert}
service: {type: LoadBalancer, annotations: {a: b}}
ingress: {enabled: true, className: edge, hosts: ["*.shop.test"], tlsSecretName: cert, annotations: {a: b}}
autoscaling: {enabled: true}
podDisruptionBudget: {enabled: true, maxUnavailable: 25%}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
networkPolicy: {enabled: true, from: [{podSelector: {}}], adminFrom: [{namespaceSelector: {matchLabels: {team: ops}}}]}
alerts: {enabled: true}
dashboard: {enabled: true}
extraEnv: [{name: OTEL_SERVICE_NAME, value: shop}]
imagePullSecrets: [{name: pull}]
podAnnotations: {a: b}
podLabels: {app.kubernetes.io/name: other, team: web}
nodeSelector: {pool: edge}
tolerations: [{operator: Exists}]
affinity: {podAntiAffinity: {}}
`)
	deployment := specOf[deploymentSpec](t, release, "Deployment/shop-larder")
	equal(t, "replicas beside an autoscaler", deployment.Replicas, nil)
	public, admin := specOf[serviceSpec](t, release, "Service/shop-larder"), specOf[serviceSpec](t, release, "Service/shop-larder-admin")
	equal(t, "public ports", fmt.Sprint(public.Ports), "[{http 8080} {https 8443}]")
	equal(t, "admin Service", fmt.Sprint(admin.ClusterIP, admin.Ports), "None[{admin 9090}]")
	contains(t, "Ingress", string(release.find(t, "Ingress/shop-larder").Spec), `{"name":"shop-larder","port":{"name":"http"}}`)
	contains(t, "autoscaler", string(release.find(t, "HorizontalPodAutoscaler/shop-larder").Spec), `"kind":"Deployment","name":"shop-larder"`)
	contains(t, "NetworkPolicy", string(release.find(t, "NetworkPolicy/shop-larder").Spec), `{"ports":[{"port":9090}],"from":[{"namespaceSelector"`)

	type selecting struct {
		Selector struct{ MatchLabels map[string]string }
	}
	budget := specOf[selecting](t, release, "PodDisruptionBudget/shop-larder").Selector.MatchLabels
	for _, selector := range []map[string]string{public.Selector, admin.Selector, budget} {
		equal(t, fmt.Sprint(selector, " selects the pods"), selects(selector, deployment.Template.Metadata), true)
	}
	monitor := specOf[selecting](t, release, "ServiceMonitor/shop-larder").Selector.MatchLabels
	equal(t, "the admin Service is scraped", selects(monitor, release.find(t, "Service/shop-larder-admin").Metadata), true)
	equal(t, "the public Service is scraped", selects(monitor, release.find(t, "Service/shop-larder").Metadata), false)
}

func selects(selector map[string]string, o objectMeta) bool {
	for name, value := range selector {
		if o.Labels[name] != value {
			return false
		}
	}
	return len(selector) > 0
}

// expectRefusedValues renders the chart with each of some values on top of a valid one.
func expectRefusedValues(t *testing.T, valid string, messages map[string]string) {
	t.Helper()
	for values, message := range messages {
		out, ok := tryHelm(t, "template", chart, "--set", valid, "--set", values)
		equal(t, values+" is accepted", ok, false)
		contains(t, values, out, message)
	}
}

func TestChartNamesTheValueThatIsWrong(t *testing.T) {
	t.Parallel()
	expectRefusedValues(t, "upstream=shop:3000", map[string]string{
		"upstream=":                       "set upstream",
		"replicaCount=2":                  "replicaCount",
		"ports.http=70000":                "/ports/http",
		"ports.http=9090":                 "must differ",
		"settings.CACHE_SIZE=1g":          "CACHE_SIZE",
		"settings.LARDER_LISTEN=:80":      "settings.LARDER_LISTEN: the chart sets this",
		"tls.http3=true":                  "needs tls.secretName",
		"settings.LARDER_HTTP3=true":      "set tls.http3",
		"ingress.enabled=true":            "ingress.hosts",
		"autoscaling.minReplicas=11":      "above autoscaling.maxReplicas",
		"snapshot.claimName=c,replicas=2": "needs replicas: 1",
		"disk.claimName=c,replicas=1":     "needs disk.size",
		"disk.claimName=c,replicas=2":     "needs replicas: 1",
		"disk.size=20GB":                  "/disk/size",

		"mode=sidecar,autoscaling.enabled=true":                              "autoscaling.enabled needs mode: standalone",
		"serviceMonitor.enabled=true,settings.LARDER_ADMIN_TLS_CERT_FILE=/c": "scrapes plain HTTP",

		"peers.enabled=true,redis.secretName=r":                  "peers.enabled and redis.secretName cannot both be set",
		"peers.enabled=true,redis.secretName=r,mode=sidecar":     "peers.enabled and redis.secretName cannot both be set",
		"peers.enabled=true,settings.LARDER_REDIS_URL=redis://r": "peers.enabled and LARDER_REDIS_URL cannot both be set",
		"peers.enabled=true,extraEnv[0].name=LARDER_REDIS_URL":   "peers.enabled and LARDER_REDIS_URL cannot both be set",
		"peers.enabled=true,settings.LARDER_REDIS_URL_FILE=/url": "peers.enabled and LARDER_REDIS_URL_FILE cannot both be set",
		"peers.enabled=true,settings.LARDER_PEER_SECRET_FILE=/s": "takes its secret from peers.secretName",
		"peers.enabled=true,settings.LARDER_PEERS=a":             "settings.LARDER_PEERS: the chart sets this",
		"peers.enabled=true,ports.peers=9090":                    "ports.peers must differ",
		"peers.enabled=true,peers.selector.app=shop":             "peers.selector needs mode: sidecar",
		"peers.enabled=true,snapshot.claimName=c,replicas=2":     "warm from each other",
		"peers.namespace=a b":                                    "/peers/namespace",
		"peers.secret=word":                                      "'secret' not allowed",
	})
}

func TestChartSidecarStartsBeforeItsApplication(t *testing.T) {
	for form, want := range map[string]string{"true": "1 1 Always", "false": "0 2 "} {
		t.Run("native="+form, func(t *testing.T) {
			t.Parallel()
			app := freeAddr(t)
			n := node{root: t.TempDir(), release: render(t, exampleChart(t), fmt.Sprintf(
				"nativeSidecar: %s\nlarder:\n  %s  upstream: %s\n  rules: [{ttl: 1h}]", form, freePorts(t), app))}
			equal(t, "objects", n.release.String(), "ConfigMap/shop-larder-rules Service/shop Deployment/shop")
			l, c := n.run(t, "shop")
			pod := specOf[deploymentSpec](t, n.release, "Deployment/shop").Template.Spec
			equal(t, "containers", fmt.Sprint(len(pod.InitContainers), len(pod.Containers), " ", c.RestartPolicy), want)
			equal(t, "the Service's target", n.target(t, "shop", "http"), l.addr)
			equal(t, "probes with no application", c.probes(t), probesPass)

			newOriginAt(t, "tcp", app, func(c *call) { c.ok() })
			l.get("/").is(200, "MISS", "v1")
			l.get("/").is(200, "HIT", "v1")
			l.admin(http.MethodPost, "/drain", "")
			equal(t, "probes", c.probes(t), probesDrain)
		})
	}
}

func TestChartSidecarAndThePlainManifestAgree(t *testing.T) {
	t.Parallel()
	rendered, plain := render(t, exampleChart(t), ""), admit(t, plainManifest(t))
	equal(t, "objects", plain.String(), rendered.String())
	for i := range min(len(plain), len(rendered)) {
		if got, want := string(plain[i].Spec), string(rendered[i].Spec); got != want {
			t.Errorf("the manifest's %s is\n%s\nand the chart's is\n%s", plain[i].Kind, got, want)
		}
	}
}
