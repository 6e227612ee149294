package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
)

// appContainer and appSecurity make a pod that meets the restricted profile.
const (
	appContainer = `{name: shop, image: shop, securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}}`
	appSecurity  = `securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}`
	appSpec      = `{` + appSecurity + `, containers: [` + appContainer + `]}`
	onPort3000   = `larder-cache/upstream: "3000"`
)

// podYAML is the pod "shop" in the namespace "web".
func podYAML(annotations, labels, spec string) string {
	return fmt.Sprintf("apiVersion: v1\nkind: Pod\nmetadata: {name: shop, namespace: web, annotations: {%s}, labels: {%s}}\nspec: %s\n", annotations, labels, spec)
}

// sharedValues are given both to an injector and to the sidecar that it is compared with.
const sharedValues = `
image: {repository: example/larder, tag: "7", pullPolicy: Always}
shutdownSeconds: 45
adminToken: {secretName: admin}
tls: {secretName: cert, http3: true}
disk: {size: 1Gi}
extraEnv: [{name: NOTE, value: "\" + object.kind + \" \\ <é>\n$(HOME)"}]
extraVolumes: [{name: roots, configMap: {name: roots, optional: true}}]
extraVolumeMounts: [{name: roots, mountPath: /roots}]
`

// sidecarCase pairs annotations with the values that give the same sidecar in the release "shop".
type sidecarCase struct{ name, annotations, values string }

// injectorCases are grouped by the injector's own values.
var injectorCases = []struct {
	name, values string
	pods         []sidecarCase
}{
	{"defaults", "", []sidecarCase{
		{"upstream", onPort3000, ""},
		{"profile", onPort3000 + ", larder-cache/profile: wordpress", "settings: {LARDER_PROFILE: wordpress}"},
		{"memory", onPort3000 + ", larder-cache/memory: 2Gi", "resources: {requests: {memory: 2Gi}, limits: {memory: 2Gi}}"},
		{"rules", onPort3000 + ", larder-cache/rules: shop-larder-rules", "rules: [{ttl: 1h}]"},
		{"ports", onPort3000 + `, larder-cache/port: "8000", larder-cache/admin-port: "65535"`, "ports: {http: 8000, admin: 65535}"},
		{"peers", onPort3000 + ", larder-cache/peers: shop", "peers: {enabled: true}"},
		{"peers' secret", onPort3000 + ", larder-cache/peers: shop, larder-cache/peers-secret: mine", "peers: {enabled: true, secretName: mine}"},
	}},
	{"values", sharedValues + `
ports: {http: 8001, peers: 7000}
peers: {bypassMesh: false}
resources: {limits: {cpu: 1.5}}
settings: {LARDER_PROFILE: drupal, LARDER_MAX_CONNECTIONS: 2000000, LARDER_UPSTREAM_HEALTH_PATH: /$(a)}`, []sidecarCase{
		{"upstream", onPort3000, sharedValues + `
ports: {http: 8001}
resources: {limits: {cpu: 1.5}}
settings: {LARDER_PROFILE: drupal, LARDER_MAX_CONNECTIONS: 2000000, LARDER_UPSTREAM_HEALTH_PATH: /$(a)}`},
		{"everything", onPort3000 + ", larder-cache/profile: nextjs, larder-cache/memory: 64M, larder-cache/rules: shop-larder-rules, larder-cache/peers: shop", sharedValues + `
ports: {http: 8001, peers: 7000}
peers: {enabled: true, bypassMesh: false}
rules: [{ttl: 1h}]
resources: {requests: {memory: 64M}, limits: {cpu: 1.5, memory: 64M}}
settings: {LARDER_PROFILE: nextjs, LARDER_MAX_CONNECTIONS: 2000000, LARDER_UPSTREAM_HEALTH_PATH: /$(a)}`},
	}},
}

// refusedPods each have one mistake, which the message names.
var refusedPods = []struct{ pod, message string }{
	{podYAML(onPort3000+", larder-cache/profil: drupal", "", appSpec), "larder-cache/profil is not an annotation of Larder's, which are larder-cache/admin-port"},
	{podYAML(`larder-cache/upstrem: "3000"`, "", appSpec), "larder-cache/upstrem is not an annotation"},
	{podYAML("larder-cache/profile: drupal", "", appSpec), "larder-cache/upstream is missing"},
	{podYAML(`larder-cache/upstream: ""`, "", appSpec), `larder-cache/upstream: "" is not a port from 1 to 65535`},
	{podYAML(`larder-cache/upstream: "0"`, "", appSpec), `"0" is not a port`},
	{podYAML(`larder-cache/upstream: "65536"`, "", appSpec), `"65536" is not a port`},
	{podYAML(`larder-cache/upstream: "3000\n"`, "", appSpec), `"3000\n" is not a port`},
	{podYAML(`larder-cache/upstream: "http://shop:3000"`, "", appSpec), `"http://shop:3000" is not a port`},
	{podYAML(`larder-cache/upstream: "$(LARDER_ADMIN_TOKEN)"`, "", appSpec), `"$(LARDER_ADMIN_TOKEN)" is not a port`},
	{podYAML(`larder-cache/upstream: "2999 + 1"`, "", appSpec), `"2999 + 1" is not a port`},
	{podYAML(onPort3000+", larder-cache/port: http", "", appSpec), `larder-cache/port: "http" is not a port`},
	{podYAML(onPort3000+`, larder-cache/admin-port: "-1"`, "", appSpec), `larder-cache/admin-port: "-1" is not a port`},
	{podYAML(onPort3000+", larder-cache/profile: joomla", "", appSpec), `"joomla" is not one of drupal, magento`},
	{podYAML(onPort3000+", larder-cache/memory: 512m", "", appSpec), `"512m" is not a whole number of Mi, Gi, M or G`},
	{podYAML(onPort3000+", larder-cache/memory: 63Mi", "", appSpec), "from 64M up"},
	{podYAML(onPort3000+`, larder-cache/rules: 'a"}, "hostPath": {"path": "/'`, "", appSpec), `"a\"}, \"hostPath\": {\"path\": \"/" is not the name of a ConfigMap`},
	{podYAML(onPort3000+", larder-cache/rules: "+strings.Repeat("a", 6000), "", appSpec), "larder-cache/rules: a value of over 253 characters is not"},
	{podYAML(onPort3000+", larder-cache/peers: "+strings.Repeat("a", 47), "", appSpec), "is not the name of a release"},
	{podYAML(onPort3000+`, larder-cache/peers: "true"`, "", appSpec), `larder-cache/peers: "true" is not the name of a release`},
	{podYAML(onPort3000+", larder-cache/peers: shop, larder-cache/peers-secret: Mine", "", appSpec), `"Mine" is not the name of a Secret`},
	{podYAML(onPort3000+", larder-cache/peers-secret: mine", "", appSpec), "larder-cache/peers-secret needs larder-cache/peers"},
	{podYAML(onPort3000+", larder-cache/peers: shop", "larder-peers: blog-larder", appSpec), "the label larder-peers names another fleet"},
	{podYAML(`larder-cache/upstream: "8080"`, "", appSpec), "the application uses 8080, which is Larder's port: move that with the annotation larder-cache/port"},
	{podYAML(`larder-cache/upstream: "7946", larder-cache/peers: shop`, "", appSpec), "the application uses 7946, which is the peers' port"},
	{podYAML(onPort3000+`, larder-cache/port: "9090"`, "", appSpec), "Larder would listen twice on 9090"},
	{podYAML(onPort3000, "", strings.Replace(appSpec, "image: shop", "image: shop, ports: [{containerPort: 9090}]", 1)), "uses 9090, which is Larder's admin port"},
	{podYAML(onPort3000, "", strings.Replace(appSpec, "name: shop", "name: larder", 1)), "a container named larder that is not a native sidecar"},
}

// rawPod keeps the parts of a pod that are compared whole.
type rawPod struct {
	Metadata objectMeta
	Spec     struct{ InitContainers, Volumes json.RawMessage }
}

// includedSidecar returns the pod template of the example chart, whose Larder is given these values.
func includedSidecar(t *testing.T, dir, values string) json.RawMessage {
	t.Helper()
	file := tempFile(t, "values.yaml", "larder:\n  upstream: http://127.0.0.1:3000\n  "+strings.ReplaceAll(values, "\n", "\n  "))
	release := admit(t, helm(t, "template", "shop", dir, "-n", "web", "-f", file))
	return specOf[struct{ Template json.RawMessage }](t, release, "Deployment/shop").Template
}

func sameJSON(t *testing.T, what string, got, want json.RawMessage) {
	t.Helper()
	if string(got) != string(want) {
		t.Errorf("%s is\n%s\nand should be\n%s", what, got, want)
	}
}

// injection is what the injector's policy works out for a pod.
type injection struct {
	Problems         []string
	Sidecar, Volumes json.RawMessage
	MeshAnnotations  map[string]string
}

// evaluateInjector runs the policy's expressions without an API server.
func evaluateInjector(t *testing.T, values string, pods ...string) (results []injection) {
	t.Helper()
	policies := helm(t, "template", "larder", chart, "-n", "system", "--set", "mode=injector", "-f", tempFile(t, "values.yaml", values))
	out, err := tryAdmit(t, policies+"\n---\n"+strings.Join(pods, "---\n"), "-inject")
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	must(t, json.Unmarshal(out, &results))
	if len(results) != len(pods) {
		t.Fatalf("%d results for %d pods", len(results), len(pods))
	}
	return results
}

func TestChartInjectorIsOnlyPolicies(t *testing.T) {
	t.Parallel()
	release := render(t, chart, "mode: injector\ninjector: {namespaceSelector: {matchLabels: {team: web}}}")
	equal(t, "objects", release.String(), "MutatingAdmissionPolicy/shop-larder.web MutatingAdmissionPolicyBinding/shop-larder.web "+
		"ValidatingAdmissionPolicy/shop-larder.web ValidatingAdmissionPolicyBinding/shop-larder.web")
	for _, kind := range []string{"MutatingAdmissionPolicy", "ValidatingAdmissionPolicy"} {
		contains(t, kind, string(release.find(t, kind+"/shop-larder.web").Spec), `"namespaceSelector":{"matchLabels":{"team":"web"}}`)
	}
	contains(t, "alerts", helm(t, "template", chart, "--set", "mode=injector,alerts.enabled=true"), `namespace=~".*"`)
}

func TestChartInjectorGivesTheSidecarThatAnIncludeDoes(t *testing.T) {
	for _, injector := range injectorCases {
		t.Run(injector.name, func(t *testing.T) {
			t.Parallel()
			var pods []string
			for _, c := range injector.pods {
				pods = append(pods, podYAML(c.annotations, "", appSpec))
			}
			dir := exampleChart(t)
			for i, got := range evaluateInjector(t, injector.values, pods...) {
				c := injector.pods[i]
				var want rawPod
				must(t, json.Unmarshal(includedSidecar(t, dir, c.values), &want))
				if want.Spec.Volumes == nil {
					want.Spec.Volumes = json.RawMessage("[]")
				}
				equal(t, c.name+": problems", strings.Join(got.Problems, "; "), "")
				sameJSON(t, c.name+": the sidecar", fmt.Appendf(nil, "[%s]", got.Sidecar), want.Spec.InitContainers)
				sameJSON(t, c.name+": the volumes", got.Volumes, want.Spec.Volumes)
				equal(t, c.name+": annotations", fmt.Sprint(got.MeshAnnotations), fmt.Sprint(want.Metadata.Annotations))
			}
		})
	}
}

func TestChartInjectorNamesWhatIsWrongWithAPod(t *testing.T) {
	t.Parallel()
	var pods []string
	for _, c := range refusedPods {
		pods = append(pods, c.pod)
	}
	for i, got := range evaluateInjector(t, "", pods...) {
		contains(t, "problems", strings.Join(got.Problems, "; "), refusedPods[i].message)
	}
}

func TestChartInjectorKnowsEveryProfile(t *testing.T) {
	t.Parallel()
	files, err := os.ReadDir("../internal/profiles/files")
	must(t, err)
	var names []string
	for _, file := range files {
		names = append(names, strings.TrimSuffix(file.Name(), ".yaml"))
	}
	got := evaluateInjector(t, "", podYAML(onPort3000+", larder-cache/profile: none", "", appSpec))[0]
	equal(t, "problems", strings.Join(got.Problems, "; "), `larder-cache/profile: "none" is not one of `+strings.Join(names, ", "))
}

func TestChartInjectorFindsWhatAReleaseMakesForPeers(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"shop", "shop-larder", strings.Repeat("a", 46)} {
		release := admit(t, helm(t, "template", name, chart, "-n", "web", "--set", "mode=sidecar,peers.enabled=true"))
		got := evaluateInjector(t, "", podYAML(onPort3000+`, config.linkerd.io/skip-outbound-ports: "25, 7946", larder-cache/peers: `+name, "", appSpec))[0]
		secret, service := release[0].Metadata.Name, release[1].Metadata.Name
		contains(t, name, string(got.Sidecar), `"value":"`+service+`.web.svc"`, `"secretKeyRef":{"name":"`+secret+`","key":"secret"}`)
		equal(t, "the ports that the pod already lists", got.MeshAnnotations["config.linkerd.io/skip-outbound-ports"], "25,7946")
	}
}

func TestChartInjectorNeedsARecentCluster(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--kube-version=1.35.9", "--api-versions=admissionregistration.k8s.io/v1/MutatingWebhookConfiguration"} {
		out, ok := tryHelm(t, "template", chart, "--set", "mode=injector", flag)
		equal(t, flag+" is accepted", ok, false)
		contains(t, flag, out, "Kubernetes 1.36 or later", "use mode: sidecar")
	}
	contains(t, "a vendor's 1.36", helm(t, "template", chart, "--set", "mode=injector", "--kube-version=1.36.0-eks-1"), "MutatingAdmissionPolicy")
	contains(t, "the include on 1.29", helm(t, "template", exampleChart(t), "--kube-version=1.29.0"), "restartPolicy: Always")
}

func TestChartInjectorRefusesValuesThatBelongToOneApplication(t *testing.T) {
	t.Parallel()
	expectRefusedValues(t, "mode=injector", map[string]string{
		"upstream=shop:3000":                  "upstream cannot be set with mode: injector; annotate",
		"rules[0].ttl=1h":                     "larder-cache/rules",
		"peers.enabled=true":                  "larder-cache/peers",
		"peers.secretName=mine":               "larder-cache/peers-secret",
		"redis.secretName=redis":              "would share one cache",
		"extraEnv[0].name=LARDER_REDIS_URL":   "would share one cache",
		"settings.LARDER_REDIS_URL_FILE=/url": "would share one cache",
		"extraEnv[0].name=LARDER_PEERS":       "would share one cache",
		"snapshot.claimName=cache":            "a claim serves one pod",
		"disk.size=1Gi,disk.claimName=cache":  "a claim serves one pod",
		"ingress.enabled=true":                "needs mode: standalone",
		"settings.LARDER_RULES=/rules.yaml":   "the chart sets this",
		"injector.namespaceSelector.team=web": "'team' not allowed",

		"mode=sidecar,injector.namespaceSelector.matchLabels.team=web": "needs mode: injector",
	})
}

// helm upgrade --reuse-values renders with the installed release's defaults, which may lack the newer values.
func TestChartInjectorNeedsNoDefaultsFromTheValuesFile(t *testing.T) {
	t.Parallel()
	equal(t, "policies", helm(t, "template", chart, "--set", "mode=injector,injector=null,peers=null,ports.peers=null,disk=null,settings=null"),
		helm(t, "template", chart, "--set", "mode=injector"))
}
