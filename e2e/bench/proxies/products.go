//go:build linux

package main

import (
	"context"
	"embed"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"

	"golang.org/x/sys/unix"
)

//go:embed conf
var confFiles embed.FS

var conf = template.Must(template.ParseFS(confFiles, "conf/*"))

// product is a proxy that can be measured.
type product struct {
	name, command, debian, versionFlag string
	// configure writes the files that the command needs and returns its arguments.
	configure func(site) ([]string, error)
}

func (p *product) id() string { return strings.ToLower(p.name) }

var (
	larder  = &product{"Larder", "larder", "", "version", func(site) ([]string, error) { return nil, nil }}
	varnish = &product{"Varnish", "varnishd", "varnish", "-V", configureVarnish}
	nginx   = &product{"nginx", "nginx", "nginx-light", "-v", func(s site) ([]string, error) { return configureNginx(s, "nginx.conf") }}
	haproxy = &product{"HAProxy", "haproxy", "haproxy", "-v", configureHAProxy}

	products = []*product{larder, varnish, nginx, haproxy}
)

// site is what a file in conf may refer to.
type site struct {
	Dir, Cache          string // Cache is nginx's
	Listen, Origin      string
	Workers, MiB        int
	Secure, Certificate string // empty without TLS
	Small               bool   // see setup
}

// Root tells nginx to keep its workers as root, who alone can read Dir.
func (site) Root() bool { return os.Geteuid() == 0 }

func (s site) render(name string) (string, error) {
	var text strings.Builder
	err := conf.ExecuteTemplate(&text, name, s)
	return text.String(), err
}

func (s site) write(name string) (path string, err error) {
	text, err := s.render(name)
	if err != nil {
		return "", err
	}
	path = filepath.Join(s.Dir, name)
	return path, os.WriteFile(path, []byte(text), 0o600)
}

func configureNginx(s site, name string) ([]string, error) {
	path, err := s.write(name)
	return []string{"-p", s.Dir, "-e", "stderr", "-c", path}, err
}

func configureHAProxy(s site) ([]string, error) {
	path, err := s.write("haproxy.cfg")
	return []string{"-db", "-f", path}, err
}

func configureVarnish(s site) ([]string, error) {
	if _, err := s.write("varnish.vcl"); err != nil {
		return nil, err
	}
	text, err := s.render("varnish.args")
	lines := strings.Split(text, "\n")
	return slices.DeleteFunc(lines, func(line string) bool { return line == "" || line[0] == '#' }), err
}

// setup is how a proxy is started.
type setup struct {
	cpus      string // as taskset takes them; a peer gets a worker for each
	budgetMiB int    // zero for Larder's default, and room to spare in a peer
	disk      string // the directory of a cache of diskMiB; empty for none
	pprof     bool
	secure    bool // it listens with TLS too
	small     bool // HAProxy does best with its default buffers
}

const roomyMiB = 512

// proxy is a running product.
type proxy struct {
	*process
	product    *product
	label      string
	admin      string // Larder's admin address
	secureAddr string
	tmpfs      string // nginx's cache
}

func (b *bench) start(ctx context.Context, p *product, how setup) (*proxy, error) {
	addrs, err := freeAddresses(3)
	if err != nil {
		return nil, err
	}
	s := site{Listen: addrs[0], Origin: b.origin.addr, Workers: strings.Count(how.cpus, ",") + 1, MiB: how.budgetMiB, Small: how.small}
	if how.secure {
		s.Secure, s.Certificate = addrs[2], b.certificate()
	}
	if s.MiB == 0 {
		s.MiB = roomyMiB
	}
	s.Dir, err = os.MkdirTemp(b.dir, p.id())
	if err != nil {
		return nil, err
	}
	started := &proxy{product: p, label: p.name, secureAddr: s.Secure}
	l := launch{name: p.name, dir: s.Dir, cpus: how.cpus, path: b.tools[p.command], ports: addrs[:1]}
	switch p {
	case larder:
		started.admin, l.ports = addrs[1], addrs[:2]
		l.env = b.larderEnv(s, started.admin, how)
	case nginx:
		if how.disk != "" {
			s.Cache, s.MiB = how.disk, diskMiB
			break
		}
		s.Cache, err = tmpfsDir()
		if err != nil {
			return nil, err
		}
		started.tmpfs = s.Cache
	}
	l.args, err = p.configure(s)
	if err == nil {
		started.process, err = b.launch(ctx, l)
	}
	if err != nil {
		remove(started.tmpfs)
		return nil, err
	}
	return started, nil
}

func (p *proxy) stop() {
	p.process.stop()
	remove(p.tmpfs)
}

// with runs f with a proxy of its own.
func (b *bench) with(ctx context.Context, which *product, how setup, f func(*proxy) error) error {
	p, err := b.start(ctx, which, how)
	if err != nil {
		return err
	}
	defer p.stop()
	if err := f(p); err != nil {
		return p.blame(p.label, err)
	}
	return nil
}

func (b *bench) larderEnv(s site, admin string, how setup) []string {
	env := []string{"LARDER_UPSTREAM=" + s.Origin, "LARDER_LISTEN=" + s.Listen, "LARDER_ADMIN_LISTEN=" + admin}
	if how.pprof || b.profile != "" {
		env = append(env, "LARDER_PPROF=true")
	}
	if how.secure {
		env = append(env, "LARDER_TLS_LISTEN="+s.Secure, "LARDER_TLS_CERT_FILE="+s.Certificate, "LARDER_TLS_KEY_FILE="+s.Certificate)
	}
	if how.disk != "" {
		env = append(env, "LARDER_DISK_DIR="+how.disk, fmt.Sprintf("LARDER_DISK_SIZE=%dMiB", diskMiB))
	}
	env = append(env, b.env...)
	if how.budgetMiB != 0 { // last, because the results are stated against it
		env = append(env, fmt.Sprintf("LARDER_CACHE_SIZE=%dMiB", how.budgetMiB))
	}
	return env
}

func tmpfsDir() (string, error) {
	const shm = "/dev/shm"
	var fs unix.Statfs_t
	if err := unix.Statfs(shm, &fs); err != nil || fs.Type != unix.TMPFS_MAGIC || float64(fs.Bavail)*float64(fs.Bsize) < roomyMiB*mib {
		return "", fmt.Errorf("nginx's cache needs a tmpfs at %s with %d MiB free (docker run --shm-size=1g)", shm, roomyMiB)
	}
	return os.MkdirTemp(shm, "larder-bench-")
}
