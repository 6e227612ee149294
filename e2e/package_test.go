package e2e

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

var dist = flag.String("dist", "", "the absolute path of a `directory` of archives and packages; make dist-test builds it")

const (
	packagedUnit     = "/usr/lib/systemd/system/larder.service"
	packagedSettings = "/etc/larder/larder.env"
)

// artifact returns the one file of the distribution that matches a pattern.
func artifact(t *testing.T, pattern string) string {
	t.Helper()
	if *dist == "" {
		t.Skip("make dist-test runs this")
	}
	found, err := filepath.Glob(filepath.Join(*dist, pattern))
	if err != nil || len(found) != 1 {
		t.Fatalf("want one %s in %s, found %q: %v", pattern, *dist, found, err)
	}
	return found[0]
}

// linuxPackage returns this machine's package of a format, which is deb or rpm.
func linuxPackage(t *testing.T, format string) string {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("the packages are for Linux")
	}
	arch := runtime.GOARCH
	if format == "rpm" {
		arch = map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[arch]
	}
	return artifact(t, "larder*"+arch+"."+format)
}

// distVersion is the version in the name of the chart.
func distVersion(t *testing.T) string {
	t.Helper()
	return strings.TrimSuffix(strings.TrimPrefix(filepath.Base(artifact(t, "larder-*.tgz")), "larder-"), ".tgz")
}

// packageVersion is distVersion as dpkg and rpm spell it: a tilde sorts before the release.
func packageVersion(t *testing.T) string {
	t.Helper()
	return strings.Replace(distVersion(t), "-", "~", 1) + "-1"
}

func fileText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

// scratchRoot is a directory that stands for a system under systemd. Package scripts
// find a systemctl that records what the service manager is asked, and passes on to
// the real one only the commands that edit files below the root.
type scratchRoot struct {
	t   *testing.T
	dir string
	env []string
}

func newScratchRoot(t *testing.T) *scratchRoot {
	t.Helper()
	systemctl := need(t, "systemctl", "apt-get install systemd")
	r := &scratchRoot{t: t, dir: t.TempDir()}
	r.env = []string{"DPKG_ROOT=" + r.dir, "PATH=" + r.dir + "/mock:" + os.Getenv("PATH") + ":/usr/sbin:/sbin"}
	must(t, os.MkdirAll(r.dir+"/run/systemd/system", 0o755))
	r.write("/var/lib/dpkg/status", "")
	r.write("/mock/calls", "")
	r.write("/mock/systemctl", fmt.Sprintf(`#!/bin/sh
[ "$1" != "--root=%[1]s" ] || exec %[2]s "$@"
echo "$*" >>"%[1]s/mock/calls"
`, r.dir, systemctl))
	return r
}

// write makes a file and its directories. A new file is executable.
func (r *scratchRoot) write(path, text string) {
	r.t.Helper()
	must(r.t, os.MkdirAll(filepath.Dir(r.dir+path), 0o755))
	must(r.t, os.WriteFile(r.dir+path, []byte(text), 0o755))
}

func (r *scratchRoot) has(path string) bool {
	_, err := os.Lstat(r.dir + path)
	return !errors.Is(err, fs.ErrNotExist)
}

func (r *scratchRoot) dpkg(args ...string) string {
	r.t.Helper()
	options := []string{"--root=" + r.dir, "--log=" + r.dir + "/dpkg.log", "--force-script-chrootless", "--force-not-root"}
	return runStep(r.t, r.env, need(r.t, "dpkg", "apt-get install dpkg"), append(options, args...)...)
}

// expectCalls checks what the service manager was asked since the last check.
func (r *scratchRoot) expectCalls(when string, want ...string) {
	r.t.Helper()
	equal(r.t, "calls of systemctl "+when, strings.TrimSpace(fileText(r.t, r.dir+"/mock/calls")), strings.Join(want, "\n"))
	r.write("/mock/calls", "")
}

// environment returns what the unit and its environment file set, with the service's
// directories moved below the root and its ports to loopback.
func (r *scratchRoot) environment() (env []string) {
	r.t.Helper()
	for line := range strings.Lines(fileText(r.t, r.dir+packagedUnit)) {
		if pairs, ok := strings.CutPrefix(line, "Environment="); ok {
			env = append(env, strings.Fields(pairs)...)
		}
	}
	for line := range strings.Lines(fileText(r.t, r.dir+packagedSettings)) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			env = append(env, strings.Replace(line, "=/var/", "="+r.dir+"/var/", 1))
		}
	}
	return append(env, environ()...)
}

// service prepares the installed binary to run as the unit says, without its sandbox.
func (r *scratchRoot) service() *exec.Cmd {
	r.t.Helper()
	must(r.t, os.MkdirAll(r.dir+"/var/lib/larder", 0o700))
	cmd := exec.Command("sh", "-c", `ulimit -c 0 && exec "$0"`, r.dir+r.unitSetting("ExecStart"))
	cmd.Dir, cmd.Env = r.dir, r.environment()
	return cmd
}

func (r *scratchRoot) unitSetting(name string) string {
	r.t.Helper()
	_, rest, found := strings.Cut(fileText(r.t, r.dir+packagedUnit), "\n"+name+"=")
	if !found {
		r.t.Fatalf("the unit has no %s", name)
	}
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

func (r *scratchRoot) setUpstream(url string) {
	r.t.Helper()
	text := fileText(r.t, r.dir+packagedSettings)
	r.write(packagedSettings, strings.Replace(text, "\nLARDER_UPSTREAM=\n", "\nLARDER_UPSTREAM="+url+"\n", 1))
}

func installDeb(t *testing.T) *scratchRoot {
	t.Helper()
	deb := linuxPackage(t, "deb")
	r := newScratchRoot(t)
	r.dpkg("--install", deb)
	return r
}

func TestPackageChecksumsCoverEveryFile(t *testing.T) {
	sums := artifact(t, "SHA256SUMS")
	files, err := os.ReadDir(*dist)
	must(t, err)
	var want strings.Builder
	for _, file := range files {
		if path := filepath.Join(*dist, file.Name()); path != sums {
			fmt.Fprintf(&want, "%x  %s\n", sha256.Sum256([]byte(fileText(t, path))), file.Name())
		}
	}
	equal(t, "SHA256SUMS", fileText(t, sums), want.String())
}

func TestPackagedArchive(t *testing.T) {
	name := fmt.Sprintf("larder_%s_%s_%s", distVersion(t), runtime.GOOS, runtime.GOARCH)
	dir := t.TempDir()
	runStep(t, nil, need(t, "tar", "apt-get install tar"), "-xpzf", artifact(t, name+".tar.gz"), "-C", dir)
	dir = filepath.Join(dir, name)

	var listing string
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, err error) error {
		must(t, err)
		info, err := os.Stat(filepath.Join(dir, path))
		must(t, err)
		listing += fmt.Sprintln(info.Mode(), path)
		return nil
	}))
	want := `drwxr-xr-x .
drwxr-xr-x completions
-rw-r--r-- completions/_larder
-rw-r--r-- completions/larder.bash
-rw-r--r-- completions/larder.fish
-rwxr-xr-x larder
`
	if runtime.GOOS == "linux" {
		want += "-rw------- larder.env\n-rw-r--r-- larder.service\n"
	}
	equal(t, "the archive's files", listing, want)
	contains(t, "the version", runStep(t, nil, dir+"/larder", "version"), "larder "+distVersion(t)+" (")
}

func TestPackagedChart(t *testing.T) {
	version, chart, helm := distVersion(t), artifact(t, "larder-*.tgz"), installedTool(t, "helm")
	env := []string{"HOME=" + t.TempDir()}
	contains(t, "Chart.yaml", runStep(t, env, helm, "show", "chart", chart), "\nversion: "+version+"\n", "appVersion: "+version+"\n")
	manifests := runStep(t, env, helm, "template", chart, "--set", "upstream=http://shop:3000,image.repository=larder")
	contains(t, "the manifests", manifests, `image: "larder:`+version+`"`)
}

func TestPackagedDebContents(t *testing.T) {
	r := installDeb(t)
	contains(t, "the status", r.dpkg("--status", "larder"),
		"Status: install ok installed", "Version: "+packageVersion(t)+"\n", "Conffiles:\n "+packagedSettings+" ")
	contains(t, "the files", r.dpkg("--contents", linuxPackage(t, "deb")), "-rw------- root/root")
	settings, err := os.Stat(r.dir + packagedSettings)
	must(t, err)
	equal(t, "the mode of the settings", settings.Mode(), 0o600)

	installed := r.dir + "/usr/bin/larder"
	contains(t, "the version", runStep(t, nil, installed, "version"), "larder "+distVersion(t)+" (")
	for name, path := range map[string]string{
		"bash": "/usr/share/bash-completion/completions/larder",
		"zsh":  "/usr/share/zsh/vendor-completions/_larder",
		"fish": "/usr/share/fish/vendor_completions.d/larder.fish",
	} {
		equal(t, path, fileText(t, r.dir+path), runStep(t, nil, installed, "completion", name))
	}
}

func TestPackagedUnitIsValid(t *testing.T) {
	r := installDeb(t)
	// The unit relies on these two, which every real system has.
	r.write("/bin/sh", "")
	r.write("/usr/lib/systemd/system/sysinit.target", "[Unit]\n")
	must(t, os.Chmod(r.dir+"/usr/lib/systemd/system/sysinit.target", 0o644))
	analyze := need(t, "systemd-analyze", "apt-get install systemd")
	// An unknown setting draws only a warning, so any output counts as a failure.
	equal(t, "the output of verify", runStep(t, nil, analyze, "verify", "--root="+r.dir, "larder.service"), "")
	contains(t, "the exposure", runStep(t, nil, analyze, "security", "--offline=true", "--threshold=20", "--root="+r.dir, "larder.service"), " OK")
}

func TestPackagedServiceGivesHitsAcrossARestart(t *testing.T) {
	r, o := installDeb(t), newOrigin(t, cacheable)
	r.setUpstream(o.URL)
	l := startCommand(t, r.service(), r.environment())
	l.get("/", "Host: shop.example").is(200, "MISS", "v1")
	runStep(t, []string{fmt.Sprint("MAINPID=", l.cmd.Process.Pid)}, "sh", "-c", r.unitSetting("ExecReload"))
	l.get("/", "Host: shop.example").is(200, "HIT", "v1")
	l.stop()

	l = startCommand(t, r.service(), r.environment())
	eventually(t, "the snapshot to load", func() bool { return l.stats().Entries == 1 })
	l.get("/", "Host: shop.example").is(200, "HIT", "v1")
	o.expectRequests(1)
}

func TestPackagedServiceTellsABadSettingFromACrash(t *testing.T) {
	r := installDeb(t)
	unset := spawn(t, r.service())
	equal(t, "the exit code without an upstream", fmt.Sprint(unset.wait()), r.unitSetting("RestartPreventExitStatus"))
	contains(t, "the complaint", unset.output.String(), "LARDER_UPSTREAM")

	// The Go runtime ends a program on SIGQUIT as it does on a panic.
	r.setUpstream(newOrigin(t, cacheable).URL)
	crashed := startCommand(t, r.service(), r.environment())
	crashed.signal(syscall.SIGQUIT)
	crashed.wait()
	equal(t, "the end of a crash", crashed.cmd.ProcessState.Sys().(syscall.WaitStatus).Signal(), syscall.SIGABRT)
}

func TestPackagedExampleSettingsAreValid(t *testing.T) {
	r := installDeb(t)
	r.setUpstream("http://127.0.0.1:3000")
	r.write(packagedSettings, regexp.MustCompile(`(?m)^#LARDER_`).ReplaceAllString(fileText(t, r.dir+packagedSettings), "LARDER_"))
	equal(t, "the output of check", runStep(t, r.environment(), r.dir+"/usr/bin/larder", "check"),
		"The settings are valid: a cache of 1GiB in front of http://127.0.0.1:3000; rules: 0.\nDisk: 10GiB in "+r.dir+"/var/cache/larder\nTLS: :443\n")
}

func TestPackagedDebLifecycle(t *testing.T) {
	const enabled = "/etc/systemd/system/multi-user.target.wants/larder.service"
	r := installDeb(t)
	r.expectCalls("on installing", "daemon-reload")
	equal(t, "enabled on installing", r.has(enabled), false)

	r.setUpstream("http://127.0.0.1:3000")
	edited := fileText(t, r.dir+packagedSettings)
	runStep(t, nil, r.dir+"/mock/systemctl", "--root="+r.dir, "enable", "larder.service")
	r.write("/var/lib/private/larder/larder.snapshot", "")
	must(t, os.Symlink("private/larder", r.dir+"/var/lib/larder"))

	// dpkg takes the same steps for the same version as for a later one.
	r.dpkg("--install", linuxPackage(t, "deb"))
	r.expectCalls("on upgrading", "daemon-reload", "try-restart larder.service")
	equal(t, "enabled after upgrading", r.has(enabled), true)
	equal(t, "the settings after upgrading", fileText(t, r.dir+packagedSettings), edited)

	r.dpkg("--remove", "larder")
	r.expectCalls("on removing", "stop larder.service", "daemon-reload")
	equal(t, "enabled after removing", r.has(enabled), false)
	equal(t, "the settings after removing", fileText(t, r.dir+packagedSettings), edited)
	equal(t, "state after removing", r.has("/var/lib/larder/larder.snapshot"), true)

	r.dpkg("--purge", "larder")
	for _, path := range []string{"/usr/bin/larder", "/etc/larder", "/var/lib/larder", "/var/lib/private/larder"} {
		equal(t, path+" after purging", r.has(path), false)
	}
}

func TestPackagedDebLeavesAloneASystemThatIsNotRunning(t *testing.T) {
	deb := linuxPackage(t, "deb")
	r := newScratchRoot(t)
	must(t, os.Remove(r.dir+"/run/systemd/system"))
	r.dpkg("--install", deb)
	r.dpkg("--install", deb)
	r.dpkg("--purge", "larder")
	r.expectCalls("without systemd")
}

func TestPackagedRPM(t *testing.T) {
	file, rpm := linuxPackage(t, "rpm"), need(t, "rpm", "apt-get install rpm")
	r := newScratchRoot(t)
	query := func(format string) string {
		return runStep(t, nil, rpm, "--dbpath", r.dir+"/rpmdb", "--query", "--package", file, "--queryformat", format)
	}
	equal(t, "the name", query("%{NAME} %{VERSION}-%{RELEASE}"), "larder "+packageVersion(t))
	// The flags c and n mark a configuration file that upgrades do not replace.
	files := query(`[%{FILEMODES:perms} %{FILEUSERNAME} %{FILENAMES} (%{FILEFLAGS:fflags})\n]`)
	want := `drwxr-xr-x root /etc/larder ()
-rw------- root /etc/larder/larder.env (cn)
-rwxr-xr-x root /usr/bin/larder ()
-rw-r--r-- root /usr/lib/systemd/system/larder.service ()
-rw-r--r-- root /usr/share/bash-completion/completions/larder ()
-rw-r--r-- root /usr/share/fish/vendor_completions.d/larder.fish ()
-rw-r--r-- root /usr/share/zsh/site-functions/_larder ()
`
	equal(t, "the files", files, want)

	// rpm gives each script the number of versions that are installed after its step.
	script := func(tag, versions string) { runStep(t, r.env, "sh", "-c", query("%{"+tag+"}"), tag, versions) }
	script("POSTIN", "1")
	r.expectCalls("on installing", "daemon-reload")
	script("POSTIN", "2")
	script("PREUN", "1")
	script("POSTUN", "1")
	r.expectCalls("on upgrading", "daemon-reload", "try-restart larder.service")
	script("PREUN", "0")
	script("POSTUN", "0")
	r.expectCalls("on removing", "stop larder.service", "daemon-reload")
}

func TestPackageVersionComesFromGit(t *testing.T) {
	artifact(t, "SHA256SUMS")
	need(t, "git", "apt-get install git")
	script, err := filepath.Abs("../packaging/version")
	must(t, err)
	dir := t.TempDir()
	env := []string{"GIT_COMMITTER_DATE=2026-01-02T04:04:05+01:00", "EMAIL=test@example.com", "GIT_AUTHOR_NAME=test", "GIT_COMMITTER_NAME=test"}
	const commit, dev = "git commit -q --allow-empty -m change", `dev\.20260102030405\.g[0-9a-f]{12}`
	for _, step := range []struct{ command, want string }{
		{"git init -q -b main && " + commit, `0\.0\.0-` + dev},
		{"git tag -a -m candidate v1.2.9-rc.1", `1\.2\.9-rc\.1`},
		{commit, `1\.2\.9-rc\.1\.` + dev},
		{"git tag -a -m candidate v1.2.9-rc.2 && git tag v1.2.9", `1\.2\.9`},
		{commit, `1\.2\.10-` + dev},
		{"git tag v2.0.0 && touch new", `2\.0\.1-` + dev + `\.dirty`},
		{"export VERSION=v3.1.4", `3\.1\.4`},
		{"export VERSION=3.1", `dist: '3\.1' is not a version .*\nrefused`},
		{"export VERSION=3.1.4-01", `dist: .* is not a version .*\nrefused`},
		{"export VERSION=3.1.4+local", `dist: .* is not a version .*\nrefused`},
	} {
		got := runStep(t, env, "sh", "-c", `cd "$1" && `+step.command+` && { "$0" || echo refused; }`, script, dir)
		if !regexp.MustCompile("^" + step.want + "\n$").MatchString(got) {
			t.Errorf("after %s: the version is %q, want %s", step.command, got, step.want)
		}
	}
}
