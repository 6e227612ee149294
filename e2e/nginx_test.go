package e2e

import (
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// TestNginxServingARealTree fetches a part of Go's own source twice. Set
// TEST_TREE to use another directory.
func TestNginxServingARealTree(t *testing.T) {
	t.Parallel()
	nginx := need(t, "nginx", "apt-get install nginx-light")
	need(t, "curl", "apt-get install curl")
	tree := os.Getenv("TEST_TREE")
	if tree == "" {
		tree = filepath.Join(strings.TrimSpace(shell(t, "go env GOROOT")), "src", "net")
	}
	dir, addr := t.TempDir(), freeAddr(t)
	conf := tempFile(t, "nginx.conf", fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; events {}
		http { access_log off; client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
		server { listen %s; root %q; } }`, addr, tree))
	spawn(t, exec.Command(nginx, "-p", dir, "-e", "stderr", "-c", conf))
	awaitListening(t, addr)
	// The guess from Last-Modified would be short for a tree that was just unpacked.
	l := start(t, addr, "DEFAULT_TTL=1h")

	var files []string
	var script strings.Builder
	must(t, fs.WalkDir(os.DirFS(tree), ".", func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() {
			fmt.Fprintf(&script, "url = \"%s/%s\"\noutput = \"%s/%d\"\n", l.url, (&url.URL{Path: path}).EscapedPath(), dir, len(files))
			files = append(files, path)
		}
		return err
	}))
	for _, outcome := range []string{"MISS", "HIT"} {
		outcomes := shell(t, `curl -sS -g -w '%header{x-cache}\n' -K `+tempFile(t, "urls", script.String()))
		equal(t, outcome+" count", strings.Count(outcomes, outcome+"\n"), len(files))
		for i, file := range files {
			want, err := os.ReadFile(filepath.Join(tree, file))
			must(t, err)
			got, err := os.ReadFile(fmt.Sprint(dir, "/", i))
			must(t, err)
			must(t, os.Remove(fmt.Sprint(dir, "/", i)))
			equal(t, file+" is identical", string(got) == string(want), true)
		}
	}
	t.Logf("%d files", len(files))
}

func TestNginxCompressesForLarderOnlyWithGzipProxied(t *testing.T) {
	t.Parallel()
	nginx, addr := need(t, "nginx", "apt-get install nginx-light"), freeAddr(t)
	conf := tempFile(t, "nginx.conf", fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; events {}
		http { access_log off; client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
		gzip on; default_type text/html; server { listen %s; location /default { return 200 %[2]s; }
		location /proxied { gzip_proxied any; gzip_vary on; return 200 %[2]s; } } }`, addr, strings.Repeat("x", 500)))
	spawn(t, exec.Command(nginx, "-p", t.TempDir(), "-e", "stderr", "-c", conf))
	awaitListening(t, addr)
	l := start(t, addr)
	coding := func(addr, path string) string {
		w := dial(t, addr)
		w.say("GET " + path + " HTTP/1.1\nHost: a\nAccept-Encoding: gzip\n\n")
		return w.answer(t).Header.Get("Content-Encoding")
	}
	equal(t, "the coding without Larder", coding(addr, "/default"), "gzip")
	equal(t, "the coding by default", coding(l.addr, "/default"), "")
	equal(t, "the coding with gzip_proxied", coding(l.addr, "/proxied"), "gzip")
}
