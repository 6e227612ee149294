package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/cgi"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func TestCurlResumesADownloadThatBrokeOff(t *testing.T) {
	curl := need(t, "curl", "apt-get install curl")
	content := noise(3 << 20)
	for name, limit := range map[string]string{"stored": "8MiB", "too large to store": "1MiB"} {
		t.Run(name, func(t *testing.T) {
			cut := make(gate)
			l, _ := setup(t, func(c *call) {
				fields := []string{fresh, `ETag: "a"`}
				if c.n > 1 {
					addFields(c.w.Header(), fields)
					http.ServeContent(c.w, c.Request, "", time.Time{}, strings.NewReader(content))
					return
				}
				c.head(200, append(fields, fmt.Sprint("Content-Length: ", len(content)))...)
				c.send(content[:2<<20])
				c.hold(cut)
				c.hangUp()
			}, "MAX_OBJECT_SIZE="+limit)
			file := filepath.Join(t.TempDir(), "download")
			first := spawn(t, exec.Command(curl, "-sS", "--noproxy", "*", "-o", file, l.url))
			eventually(t, "a part of the file", func() bool { info, err := os.Stat(file); return err == nil && info.Size() > 3<<19 })
			cut.open()
			equal(t, "curl reports the break", first.wait() != 0, true)

			for _, keep := range []int64{3 << 19, 12345} {
				must(t, os.Truncate(file, keep))
				equal(t, "status and bytes", shell(t, fmt.Sprintf("curl -sS -C - -w '%%{http_code} %%{size_download}' -o %s %s", file, l.url)),
					fmt.Sprint("206 ", int64(len(content))-keep))
				got, err := os.ReadFile(file)
				must(t, err)
				equal(t, "the file is whole", string(got) == content, true)
			}
			equal(t, "the file is stored", l.get("/").Header.Get("X-Cache") == "HIT", name == "stored")
		})
	}
}

func TestGitClonesAndPushes(t *testing.T) {
	git, dir := need(t, "git", "apt-get install git"), t.TempDir()
	backend := &cgi.Handler{Path: git, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + dir, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=test"}}
	var chunked atomic.Bool
	l, _ := setup(t, func(c *call) {
		if c.ContentLength < 0 { // CGI needs a length
			body, _ := io.ReadAll(c.Body)
			c.Body, c.ContentLength, c.TransferEncoding = io.NopCloser(strings.NewReader(string(body))), int64(len(body)), nil
			chunked.Store(true)
		}
		backend.ServeHTTP(c.w, c.Request)
	}, "DEFAULT_TTL=1h")
	run := func(script string) string {
		t.Helper()
		return shell(t, "set -e; cd "+dir+"; export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 EMAIL=test@example.com GIT_AUTHOR_NAME=test GIT_COMMITTER_NAME=test; "+script)
	}
	run("git init -q --bare -b main site.git; git init -q -b main one")
	remote := l.url + "/site.git"
	for round, size := range []int{3 << 20, 100} { // git sends more than 1 MiB in chunks
		must(t, os.WriteFile(filepath.Join(dir, "one", "data"), []byte(noise(size)), 0o600))
		pushed := run("cd one; git add data; git commit -qm change; git push -q " + remote + " main; git rev-parse HEAD")
		for _, version := range []int{0, 2} {
			cloned := run(fmt.Sprintf("git -c protocol.version=%d clone -q %s copy%[1]d%[3]d; cd copy%[1]d%[3]d; git fsck; cmp data ../one/data; git rev-parse HEAD", version, remote, round))
			equal(t, "head of the clone", cloned, pushed)
		}
	}
	equal(t, "a push came in chunks", chunked.Load(), true)
}
