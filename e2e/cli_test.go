package e2e

import (
	"encoding/json"
	"encoding/pem"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/proxy"
)

// operator runs subcommands against one admin port.
type operator struct {
	t   *testing.T
	env []string
}

func newOperator(t *testing.T, adminAddr string, settings ...string) operator {
	return operator{t, environ(append(settings, "ADMIN_LISTEN="+adminAddr)...)}
}

// run checks the exit code and the output, which is compared with its spacing
// reduced to single spaces. It returns standard output.
func (o operator) run(line string, code int, parts ...string) string {
	o.t.Helper()
	stdout, stderr, got := command(o.t, o.env, strings.Fields(line)...)
	equal(o.t, "exit code of "+line, got, code)
	equal(o.t, line+" wrote to standard error", stderr != "", code != 0)
	contains(o.t, "output of "+line, strings.Join(strings.Fields(stdout+stderr), " "), parts...)
	return stdout
}

func TestCLIReportsAndPurges(t *testing.T) {
	l, _ := setup(t, taggedAsAsked, "ADMIN_TOKEN=sesame")
	cli := newOperator(t, l.adminAddr, "ADMIN_TOKEN_FILE="+tempFile(t, "token", "sesame\n"))
	pages := strings.Fields("a/x/1 a/y?p=1&q=2,3 b/z")
	l.survivors(slices.Concat(pages, pages)...)
	l.get("/cart", "X-Reply: Cache-Control: private")

	cli.run("stats", 0, "Hit ratio 50.0%", "Entries 3", "private 1 /cart")
	var s proxy.Stats
	must(t, json.Unmarshal([]byte(cli.run("stats --json", 0)), &s))
	equal(t, "hits", s.Hits, 3)
	cli.run("explain /x/1", 0, "Stored, and fresh", "Key http://a/x/1", "by max-age", "Tags x 1")
	cli.run("explain /cart", 0, "Not stored private", "Remedy")
	cli.run("explain /cart --json", 0, `"cached": false`)

	for arguments, left := range map[string]string{
		"/y?p=1&q=2,3":                 "a/x/1 b/z",
		"--url /y?p=1&q=2,3 /z":        "a/x/1",
		"http://a/x/1 --soft --host=b": "a/y?p=1&q=2,3",
		"--tag x --tag z":              "a/y?p=1&q=2,3",
		"--prefix /y":                  "a/x/1 b/z",
		"--all":                        "",
	} {
		cli.run("purge "+arguments, 0, "Purged")
		equal(t, "left by "+arguments, l.survivors(pages...), left)
	}
	cli.run("purge /z --json --soft", 0, `"purged": 1`)
	cli.run("explain /z", 0, "200, stale")
}

func TestCLIExitCodes(t *testing.T) {
	l, _ := setup(t, cacheable, "ADMIN_TOKEN=sesame")
	cli := newOperator(t, l.adminAddr, "ADMIN_TOKEN=sesame")
	for line, cause := range map[string]string{
		"purge": "nothing to purge", "purge --soft": "nothing to purge", "purge --tag": "needs an argument", "purge page": "must start with /",
		"explain": "one URL", "explain /a /b": "one URL", "stats now": "unexpected argument", "health --readi": "unknown flag",
	} {
		cli.run(line, 2, cause)
	}
	cli.run("purge --help", 0, "Usage: larder purge", "--prefix")
	newOperator(t, "nowhere").run("stats", 2, "LARDER_ADMIN_LISTEN")
	newOperator(t, l.adminAddr).run("stats", 1, "LARDER_ADMIN_TOKEN")
	newOperator(t, l.addr).run("health", 1, "without Larder's JSON")
	newOperator(t, freeAddr(t)).run("health", 1, "cannot reach")
	for _, host := range []string{"", "0.0.0.0", "[::]"} {
		newOperator(t, strings.Replace(l.adminAddr, "127.0.0.1", host, 1)).run("health --ready", 0, "ok")
	}
	l.admin("POST", "/drain", "")
	cli.run("health", 0, "ok")
	cli.run("health --ready", 1, "draining")
}

func TestCLISpellsOutControlCharacters(t *testing.T) {
	const hostile = "\u009b2J\u202e"
	l, _ := setup(t, func(c *call) {
		if c.URL.RawQuery == "private" {
			c.ok("Cache-Control: private")
			return
		}
		c.ok(fresh, "Surrogate-Key: tag"+hostile)
	})
	for _, query := range []string{"", "?private"} {
		l.send("GET /" + hostile + query + " HTTP/1.1\nHost: site\n\n").answer(t)
	}
	cli := newOperator(t, l.adminAddr)
	shown := cli.run("stats", 0, `/\u009b2J\u202e`) + cli.run("explain /"+hostile, 0, `site/\u009b2J\u202e`, `tag\u009b2J\u202e`)
	lacks(t, "output", shown, "\u009b", "\u202e")
}

func TestCLIShowsTheFleet(t *testing.T) {
	t.Parallel()
	const unconfirmed = `{"purged": 3, "error": "pod-b did not confirm\u001b[2J",
		"fleet": {"published": true, "confirmed": ["pod-a"], "unconfirmed": ["pod-b"]}}`
	port := newOrigin(t, func(c *call) {
		if c.PostFormValue("wait") == "true" {
			c.reply(504, unconfirmed)
			return
		}
		c.reply(200, "{"+fleetStats+`"hits": 0}`)
	})
	cli := newOperator(t, port.Listener.Addr().String())
	cli.run("stats", 0, "disconnected as pod-a", "1234 hits, 56 misses", "Missing peers 2")
	cli.run("purge --all --wait", 1, "Purged 3 Fleet published Confirmed pod-a Unconfirmed pod-b", `did not confirm\x1b[2J`)
	equal(t, "JSON", cli.run("purge --all --wait --json", 1), unconfirmed)
}

func TestCLITrustsExactlyTheAdminCertificate(t *testing.T) {
	t.Parallel()
	port := newUnstartedOrigin(t, func(c *call) { c.reply(200, `{"status": "ok"}`) })
	port.expectFailedHandshakes(refusedCertificate)
	port.StartTLS()
	trusting := func(blockType string, der []byte) operator {
		file := tempFile(t, "admin.crt", string(pem.EncodeToMemory(&pem.Block{Type: blockType, Bytes: der})))
		return newOperator(t, port.Listener.Addr().String(), "ADMIN_TLS_CERT_FILE="+file, "ADMIN_TLS_KEY_FILE="+file)
	}
	own := port.Certificate().Raw
	other := slices.Clone(own)
	other[len(other)-1]++
	trusting("CERTIFICATE", other).run("health", 1, "its certificate is not the one in")
	trusting("PUBLIC KEY", own).run("health", 2, "holds no PEM certificate")
	port.expectRequests(0)
	trusting("CERTIFICATE", own).run("health", 0, "ok")
}
