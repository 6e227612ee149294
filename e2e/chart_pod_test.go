package e2e

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/peerlist"
)

type deploymentSpec struct {
	Replicas *int
	Strategy struct{ Type string }
	Template struct {
		Metadata objectMeta
		Spec     podSpec
	}
}

type podSpec struct {
	TerminationGracePeriodSeconds int
	InitContainers, Containers    []container
	Volumes                       []struct {
		Name      string
		ConfigMap struct{ Name string }
		Secret    struct{ SecretName string }
	}
}

type container struct {
	Name, RestartPolicy string
	Env                 []struct {
		Name, Value string
		ValueFrom   struct {
			FieldRef     struct{ FieldPath string }
			SecretKeyRef struct{ Name, Key string }
		}
	}
	VolumeMounts                                []struct{ Name, MountPath string }
	StartupProbe, LivenessProbe, ReadinessProbe httpProbe
}

type httpProbe struct {
	HTTPGet struct {
		Scheme, Path string
		Port         int
	}
}

// status calls a probe as the kubelet does: without a token, with the pod's
// address as the Host, and trusting any certificate.
func (p httpProbe) status(t *testing.T) int {
	t.Helper()
	kubelet := newClient(&http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true})
	url := fmt.Sprintf("%s://127.0.0.1:%d%s", strings.ToLower(p.HTTPGet.Scheme), p.HTTPGet.Port, p.HTTPGet.Path)
	a := open(t, kubelet, http.MethodGet, url, nil, "Host: 192.0.2.7").finish()
	must(t, a.err)
	return a.StatusCode
}

func (c container) probes(t *testing.T) string {
	t.Helper()
	return fmt.Sprintf("startup=%d live=%d ready=%d", c.StartupProbe.status(t), c.LivenessProbe.status(t), c.ReadinessProbe.status(t))
}

type serviceSpec struct {
	ClusterIP string
	Selector  map[string]string
	Ports     []struct {
		Name       string
		TargetPort int
	}
}

// serviceLinks is what Kubernetes adds for Services named larder and larder-admin.
var serviceLinks = []string{
	"LARDER_PORT=tcp://192.0.2.1:80", "LARDER_PORT_80_TCP=tcp://192.0.2.1:80", "LARDER_PORT_80_TCP_ADDR=192.0.2.1",
	"LARDER_SERVICE_HOST=192.0.2.1", "LARDER_SERVICE_PORT=80", "LARDER_SERVICE_PORT_HTTP=80",
	"LARDER_ADMIN_PORT=tcp://192.0.2.2:9090", "LARDER_ADMIN_PORT_9090_TCP_PROTO=tcp", "LARDER_ADMIN_SERVICE_HOST=192.0.2.2",
}

// freePorts is the value that moves a release to ports that are free here.
func freePorts(t *testing.T) string {
	free := func() int { return port(t, freeAddr(t)) }
	return fmt.Sprintf("ports: {http: %d, https: %d, admin: %d, peers: %d}\n", free(), free(), free(), free())
}

// node does the kubelet's part for a release.
type node struct {
	release objects
	secrets map[string]map[string]string
	root    string            // stands for the container's /
	dns     map[string]string // the loopback addresses that stand for the peers' name
	ordinal int               // ends the pod's name
}

// mount writes a container's volumes under the root.
func (n node) mount(t *testing.T, pod podSpec, c container) {
	t.Helper()
	files := map[string]map[string]string{}
	for _, volume := range pod.Volumes {
		files[volume.Name] = n.secrets[volume.Secret.SecretName]
		if name := volume.ConfigMap.Name; name != "" {
			files[volume.Name] = n.release.find(t, "ConfigMap/"+name).Data
		}
	}
	for _, mount := range c.VolumeMounts {
		volume, ok := files[mount.Name]
		equal(t, "the pod has the volume "+mount.Name, ok, true)
		must(t, os.MkdirAll(n.root+mount.MountPath, 0o700))
		for name, content := range volume {
			must(t, os.WriteFile(filepath.Join(n.root, mount.MountPath, name), []byte(content), 0o600))
		}
	}
}

// run starts a Deployment's Larder with the rendered environment. Only three things change:
// mounted paths move under the root, ports are bound to loopback, and the peers' name is resolved.
func (n node) run(t *testing.T, deployment string) (*larder, container) {
	t.Helper()
	pod := specOf[deploymentSpec](t, n.release, "Deployment/"+deployment).Template.Spec
	all := slices.Concat(pod.InitContainers, pod.Containers)
	c := all[slices.IndexFunc(all, func(c container) bool { return c.Name == "larder" })]
	n.mount(t, pod, c)

	env := slices.Clone(serviceLinks)
	fields := map[string]string{"metadata.name": fmt.Sprint(deployment, "-", n.ordinal)}
	for _, v := range c.Env {
		secret := v.ValueFrom.SecretKeyRef
		value := cmp.Or(strings.ReplaceAll(v.Value, "$$", "$"), fields[v.ValueFrom.FieldRef.FieldPath], n.secrets[secret.Name][secret.Key])
		for _, mount := range c.VolumeMounts {
			if strings.HasPrefix(value, mount.MountPath) {
				value = n.root + value
			}
		}
		if strings.HasSuffix(v.Name, "_LISTEN") {
			value = "127.0.0.1" + value // valid only if it was for every address, as probes need
		}
		if v.Name == "LARDER_PEERS" {
			_, err := peerlist.Parse([]string{value})
			must(t, err)
			if n.dns[value] == "" {
				t.Fatalf("LARDER_PEERS is %q, which is not the Service's name", value)
			}
			value = n.dns[value]
		}
		env = append(env, v.Name+"="+value)
	}
	if _, warnings, code := command(t, env, "check"); code != 0 || warnings != "" {
		t.Fatalf("larder check on the rendered environment: %s", warnings)
	}
	return startCommand(t, exec.Command(binary), env), c
}

// target is the address to which a Service sends a port.
func (n node) target(t *testing.T, service, name string) string {
	t.Helper()
	for _, p := range specOf[serviceSpec](t, n.release, "Service/"+service).Ports {
		if p.Name == name {
			return fmt.Sprint("127.0.0.1:", p.TargetPort)
		}
	}
	t.Fatalf("%s has no port %s", service, name)
	return ""
}

func tlsSecret(t *testing.T, c certificate) map[string]string {
	t.Helper()
	secret := map[string]string{}
	for _, path := range []string{c.certFile, c.keyFile} {
		pem, err := os.ReadFile(path)
		must(t, err)
		secret[filepath.Base(path)] = string(pem)
	}
	return secret
}
