package demo

import (
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/cmdline"
)

// tourText is a format string, which the function tour fills with commands.
const tourText = `
Larder is caching a built-in application. Try these in another terminal:

  # A miss, which takes a second, and then a hit. Look at X-Cache and Cache-Status.
  %s
  %s

  # Collapsing: ten requests at once all get the same answer, from one fetch.
  %s

  # A failing page reaches the application once; the second 503 is a negative hit.
  %s
  %s

  # A private page is never stored, and Larder says why.
  %s
  %s

  # Store a tagged page, and purge it by its tag.
  %s
  %s

  # The figures, which include a little background traffic, and what would gain hits.
  %s
  %s

The dashboard is at %s/ and Ctrl-C stops the demo.

`

// tour returns the commands to try, with what each of them shows.
func tour(site, admin port) string {
	return fmt.Sprintf(tourText,
		site.curl("/slow", "-i"), site.curl("/slow", "-i"),
		site.curl("/slow?crowd#[1-10]", "-s", "--parallel", "--parallel-immediate"),
		site.curl("/failing", "-i"), site.curl("/failing", "-i"),
		site.curl("/private", "-i"), admin.curl("/explain?url=/private"),
		site.curl("/tagged", "-i"), admin.curl("/purge?tag=news", "-X", "POST"),
		admin.curl("/stats"), admin.curl("/advice"),
		admin.url)
}

// port says how curl reaches one of Larder's ports.
type port struct {
	url     string   // The URL has a scheme and a host, and no path.
	options []string // These options of curl are quoted for a shell.
}

func sitePort(addr net.Addr) port {
	if addr.Network() == "tcp" {
		return port{url: "http://" + reachable(addr)}
	}
	options := []string{"--unix-socket", shellWord(absolute(addr.String()))}
	if name, isAbstract := strings.CutPrefix(addr.String(), "@"); isAbstract {
		options = []string{"--abstract-unix-socket", shellWord(name)}
	}
	return port{"http://localhost", options}
}

// adminPort has the shell fetch the token, if there is one, so that it is never printed.
func adminPort(addr net.Addr, cfg *config.Config) port {
	p := port{url: "http://" + reachable(addr)}
	if cfg.AdminCertificates != nil {
		// The port is on this machine, and its certificate is seldom issued for such an address.
		p = port{"https://" + reachable(addr), []string{"--insecure"}}
	}
	switch {
	case cfg.Admin.TokenFile != "":
		p.options = append(p.options, "-H", `"Authorization: Bearer $(cat `+shellWord(absolute(cfg.Admin.TokenFile))+`)"`)
	case cfg.Admin.Token != "":
		p.options = append(p.options, "-H", `"Authorization: Bearer $LARDER_ADMIN_TOKEN"`)
	}
	return p
}

// curl returns the command that requests a target from the port.
func (p port) curl(target string, options ...string) string {
	return strings.Join(slices.Concat([]string{"curl"}, p.options, options, []string{shellWord(p.url + target)}), " ")
}

// reachable returns an address at which a client on this machine finds a listener.
func reachable(addr net.Addr) string {
	if tcp, ok := addr.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		return fmt.Sprintf("127.0.0.1:%d", tcp.Port)
	}
	return addr.String()
}

// absolute returns a path that also holds in a terminal with another working directory.
func absolute(path string) string {
	if whole, err := filepath.Abs(path); err == nil {
		return whole
	}
	return path
}

var plainWord = regexp.MustCompile(`^[\w./:-]+$`)

// shellWord quotes a text only if a shell might act on it.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return cmdline.Quote(text)
}
