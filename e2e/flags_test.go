package e2e

import (
	"net"
	"os/exec"
	"strings"
	"testing"
)

func (l *larder) settings() map[string]string {
	return decode[map[string]string](l.admin("GET", "/config", ""))
}

func TestFlagsWinOverTheEnvironment(t *testing.T) {
	t.Parallel()
	o := newOrigin(t, cacheable)
	line := "--upstream " + o.URL + " --cache-size=1MB --esi --forward-tags off --compress br --compress gzip --profile= --max-ttl 1h --max-ttl 1w"
	l := startCommand(t, exec.Command(binary, strings.Fields(line)...),
		environ("UPSTREAM=wrong", "CACHE_SIZE=2Mi", "FORWARD_TAGS=yes", "PROFILE=drupal", `DEFAULT_TTL="5 min"`))
	l.get("/").is(200, "MISS", "v1")
	inForce := l.settings()
	for name, want := range map[string]string{
		"CACHE_SIZE": "1MB", "ESI": "true", "FORWARD_TAGS": "false", "COMPRESS": "br,gzip", "PROFILE": "", "MAX_TTL": "168h0m0s", "DEFAULT_TTL": "5m0s",
	} {
		equal(t, name, inForce["LARDER_"+name], want)
	}
}

func TestCheckAndDemoTakeFlags(t *testing.T) {
	t.Parallel()
	for _, args := range [][]string{{"check", "--upstream", "3000", "--cache-size", "64 MB"}, {"--upstream=:3000", "--cache-size=64MB", "check"}} {
		stdout, stderr, _ := command(t, environ(), args...)
		contains(t, "output", stdout+stderr, "a cache of 64MB in front of http://localhost:3000")
	}
	l := startCommand(t, exec.Command(binary, "demo", "--cache-size", "32Mi", "--admin-listen", "0"), environ())
	equal(t, "size", l.settings()["LARDER_CACHE_SIZE"], "32MiB")
	contains(t, "the admin port's address", l.adminAddr, "127.0.0.1:")
}

func TestAdminSubcommandsTakeTheAdminFlags(t *testing.T) {
	l, _ := setup(t, cacheable, "ADMIN_TOKEN=sesame")
	cli := newOperator(t, freeAddr(t), "ADMIN_TOKEN=wrong")
	_, port, _ := net.SplitHostPort(l.adminAddr)
	cli.run("stats --admin-listen "+port+" --admin-token-file "+tempFile(t, "token", "sesame\n"), 0, "Hit ratio")
	cli.run("health --admin-listen "+freeAddr(t), 1, "cannot reach", "(--admin-listen)")
	cli.run("health --admin-listen nowhere", 2, `--admin-listen "nowhere"`)
	cli.run("health --readi", 2, "did you mean --ready?")
	cli.run("health --cache-size 1Gi", 2, "unknown flag --cache-size")
}

func TestMistakesOnTheCommandLineNameTheFlagAndNoSecret(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		"--cache-size lots":                     `--cache-size "lots": not a size; for example --cache-size 512MiB`,
		"check --disk-dir /a":                   "--disk-size is not set: required with --disk-dir",
		"check --esi=maybe":                     `--esi "maybe": must be true or false`,
		"check --cache-szie 1Gi":                "did you mean --cache-size?",
		"check --ttl 5m":                        "did you mean --default-ttl?",
		"check -upstream :3000":                 "unknown flag -upstream (did you mean --upstream?)",
		"check --banana":                        "unknown flag --banana; see larder --help",
		"check --compress":                      "--compress needs a value",
		"check --shutdown-timeout none":         "not a duration",
		"check --http3":                         "LARDER_ACME_HOSTS\n",
		"check --disk-dir /a --disk-size 1M":    "minimum of 1MiB; for example",
		"check --redis-url r:6379":              "must start with a scheme",
		"advice":                                "did you mean advise?",
		"check now":                             `unexpected argument "now"`,
		"--esi stats":                           "must come first",
		"demo --upstream :3000":                 "an application of its own",
		"--admin-token hunter2":                 "set LARDER_ADMIN_TOKEN, or name a file with --admin-token-file",
		"stats --admin-token=hunter2":           "--admin-token-file",
		"check --admin-token":                   "--admin-token-file",
		"check --purge-token=hunter2":           "--purge-token-file",
		"check --peer-secret hunter2":           "--peer-secret-file",
		"check --redis-url redis://:hunter2@r":  "set LARDER_REDIS_URL, or name a file with --redis-url-file",
		"check --redis-url redis://:hunter2/@r": "--redis-url-file",
		"check --redis-url redis://r?master_name=m&sentinel_password=hunter2": "--redis-url-file",
		"check --redis-url-file redis://:hunter2@r":                           "with a password is refused",
		"check --upstream http://u:hunter2@app":                               "Authorization under request_headers.set",
		"check --admin-tokn=hunter2":                                          "unknown flag --admin-tokn",
		"check -admin-token=hunter2":                                          "unknown flag -admin-token",
		"check ---admin-token=hunter2":                                        "two dashes",
		"check --namespace --admin-token=hunter2":                             "--namespace needs a value",
		"LARDER_ADMIN_TOKEN=hunter2":                                          "unexpected argument",
		"check redis://:hunter2@r":                                            "unexpected argument",
	} {
		stdout, stderr, code := command(t, environ("UPSTREAM="+freeAddr(t)), strings.Fields(line)...)
		equal(t, "exit code of "+line, code, 2)
		contains(t, line, stderr, want)
		lacks(t, line, stdout+stderr, "hunter2")
	}
}

func TestEachMistakeIsNamedAsItWasGiven(t *testing.T) {
	t.Parallel()
	_, stderr, _ := command(t, environ("MAX_TTL=never", "TTL=5m"), "check", "--upstream", "app")
	contains(t, "message", stderr, `--upstream "app"`, `LARDER_MAX_TTL="never"`, "did you mean LARDER_DEFAULT_TTL?")
	taken := newOrigin(t, cacheable).Listener.Addr().String()
	_, stderr, _ = command(t, environ("UPSTREAM="+taken), "--listen", taken)
	contains(t, "message", stderr, "(--listen)", "in use")
}

func TestHelpStartsWithExamplesThatWorkAndGroupsTheSettings(t *testing.T) {
	t.Parallel()
	help, _, _ := command(t, environ(), "--help")
	for _, example := range strings.Split(help, "\n")[1:4] {
		variables, flags, _ := strings.Cut(example, " larder")
		_, stderr, _ := command(t, strings.Fields(variables), append(strings.Fields(flags), "check")...)
		if !strings.Contains(stderr, "does not fit the container") {
			equal(t, "complaints about "+example, stderr, "")
		}
	}
	for _, group := range []string{"Basics", "Caching", "TLS", "Fleet"} {
		equal(t, "headings for "+group, strings.Count(help, "\n"+group+":\n"), 1)
	}
	_, caching, _ := strings.Cut(help, "\nCaching:\n")
	caching, _, _ = strings.Cut(caching, "\n\n")
	contains(t, "the group", caching, "--default-ttl, LARDER_DEFAULT_TTL", "--compress")
	lacks(t, "help", help, "--admin-token,")
}
