package e2e

import (
	"context"
	"flag"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
)

var apps = flag.String("apps", "", "real applications to run, separated by commas: "+strings.Join(appNames, ","))

var appNames = []string{"wordpress", "mediawiki", "nextjs", "symfony"}

// chooseApp skips the test unless -apps names its application.
func chooseApp(t *testing.T, name string) {
	t.Helper()
	chosen := strings.FieldsFunc(*apps, func(r rune) bool { return r == ',' || r == ' ' })
	for _, app := range chosen {
		if !slices.Contains(appNames, app) {
			t.Fatalf("-apps names %q, which is not one of %v", app, appNames)
		}
	}
	if !slices.Contains(chosen, name) {
		t.Skip("run it with: make apps APPS=" + name)
	}
}

// startProfile runs Larder with no setting but a profile and an upstream, and returns
// the address at which the application is to listen. Larder starts first because
// applications are installed for the URL that visitors use.
func startProfile(t *testing.T, profile string) (l *larder, upstream string) {
	t.Helper()
	upstream = freeAddr(t)
	return start(t, upstream, "PROFILE="+profile), upstream
}

// needFile is need for a file that is not a program.
func needFile(t *testing.T, path, hint string) {
	t.Helper()
	if _, err := os.Stat(path); err != nil {
		need(t, path, hint)
	}
}

// appCommand prepares a program of an application. It inherits only PATH, so no proxy
// or setting of the developer's reaches it.
func appCommand(ctx context.Context, env []string, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH")}, env...)
	return cmd
}

// runStep runs a step of an installation to its end, and returns its output.
func runStep(t *testing.T, env []string, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 10*patience)
	defer cancel()
	out, err := appCommand(ctx, env, program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", program, args, err, out)
	}
	return string(out)
}

// startDaemon runs a server. It gets SIGTERM when the test ends, so that it takes its
// workers with it.
func startDaemon(t *testing.T, env []string, program string, args ...string) *process {
	t.Helper()
	p := spawn(t, appCommand(context.Background(), env, program, args...))
	t.Cleanup(func() {
		p.signal(syscall.SIGTERM)
		p.wait()
	})
	return p
}
