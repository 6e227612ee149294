package e2e

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. Only a failing test uses it up.
const patience = 30 * time.Second

// binary is Larder, built with a clock that tests can move, and with the race
// detector if the tests have it.
var binary string

func TestMain(m *testing.M) {
	// Most tests wait for other processes, so more than one can run on each core.
	_ = flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), 4)))
	flag.Parse()
	dir, err := os.MkdirTemp("", "larder-e2e")
	if err != nil {
		panic(err)
	}
	binary = filepath.Join(dir, "larder")
	build := exec.Command("go", "build", "-tags=testclock", "-pgo=off", "-race="+strconv.FormatBool(raceDetector), "-o", binary, "..")
	code := 1
	if out, err := build.CombinedOutput(); err != nil {
		fmt.Printf("building larder: %v\n%s", err, out)
	} else {
		code = m.Run()
	}
	_ = os.RemoveAll(dir)
	os.Exit(code)
}

// go test reuses a result unless a file that the test itself looked at has
// changed, and it cannot see what the compiler read for the binary.
func TestSourcesAreInputs(t *testing.T) {
	files := 0
	err := filepath.WalkDir("..", func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() && d.Name() == ".git" {
			return fs.SkipDir
		}
		files++
		_, err = os.Stat(path)
		return err
	})
	if err != nil || files == 0 {
		t.Fatalf("looked at %d files: %v", files, err)
	}
}

// output collects what a process writes.
type output struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}

// process is a child that ends with the test at the latest.
type process struct {
	t      *testing.T
	cmd    *exec.Cmd
	output output // standard output and error
	exited chan struct{}
}

func spawn(t *testing.T, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.output, &p.output, time.Second
	must(t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.kill()
		if log := p.output.String(); t.Failed() {
			t.Logf("output of %s:\n%s", filepath.Base(cmd.Path), log[max(0, len(log)-6000):])
		}
	})
	return p
}

func (p *process) signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

// pause stops the process, and waits until it has stopped. Its other threads run on until the
// one that takes the signal has had a turn.
func (p *process) pause() {
	p.t.Helper()
	p.signal(syscall.SIGSTOP)
	eventually(p.t, "the process to stop", func() bool {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(p.cmd.Process.Pid, &status, syscall.WUNTRACED|syscall.WNOHANG, nil)
		return err == nil && pid != 0 && status.Stopped()
	})
}

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

// wait returns the exit code.
func (p *process) wait() int {
	p.t.Helper()
	receive(p.t, p.exited)
	return p.cmd.ProcessState.ExitCode()
}

// awaitOutput waits for a line that contains text, and returns it.
func (p *process) awaitOutput(text string) (found string) {
	p.t.Helper()
	eventually(p.t, "output with "+text, func() bool {
		gone := isClosed(p.exited)
		for line := range strings.Lines(p.output.String()) {
			if strings.Contains(line, text) && strings.HasSuffix(line, "\n") {
				found = line
				return true
			}
		}
		if gone {
			p.t.Fatalf("the process exited without writing %q", text)
		}
		return false
	})
	return found
}

// larder is a running Larder.
type larder struct {
	*process
	addr, adminAddr string // host:port
	url, adminURL   string
	token           string
	clock           string
	ahead           time.Duration
}

// environ turns settings such as "CACHE_SIZE=1MiB" into a whole environment, with
// both ports free ones on loopback. A setting that starts with "=" is passed
// without the prefix.
func environ(settings ...string) []string {
	env := []string{"LARDER_LISTEN=127.0.0.1:0", "LARDER_ADMIN_LISTEN=127.0.0.1:0", "GORACE=atexit_sleep_ms=0"}
	for _, setting := range settings {
		if plain, ok := strings.CutPrefix(setting, "="); ok {
			env = append(env, plain)
		} else if setting != "" {
			env = append(env, "LARDER_"+setting)
		}
	}
	return env
}

// start runs Larder in front of an upstream.
func start(t *testing.T, upstream string, settings ...string) *larder {
	t.Helper()
	return startCommand(t, exec.Command(binary), environ(append([]string{"UPSTREAM=" + upstream}, settings...)...))
}

// startCommand runs cmd, which is or becomes Larder, and waits until it serves.
func startCommand(t *testing.T, cmd *exec.Cmd, env []string) *larder {
	t.Helper()
	l := &larder{clock: filepath.Join(t.TempDir(), "clock")}
	must(t, os.WriteFile(l.clock, nil, 0o600))
	cmd.Env = append([]string{"TEST_CLOCK=" + l.clock}, env...)
	for _, pair := range env {
		if token, ok := strings.CutPrefix(pair, "LARDER_ADMIN_TOKEN="); ok {
			l.token = token
		}
	}
	l.process = spawn(t, cmd)
	t.Cleanup(func() {
		for _, symptom := range []string{"DATA RACE", "panic", "fatal error"} {
			if _, details, found := strings.Cut(l.output.String(), symptom); found {
				t.Errorf("larder's log shows %s%.6000s", symptom, details)
			}
		}
	})
	var serving struct{ Listen, Admin string }
	must(t, json.Unmarshal([]byte(l.awaitOutput(`"message":"serving"`)), &serving))
	l.addr, l.adminAddr = serving.Listen, serving.Admin
	l.url, l.adminURL = "http://"+l.addr, "http://"+l.adminAddr
	return l
}

// stoppedClock returns a setting under which only advance ages what Larder holds. A test
// needs it if it expects an exact age, or a hit within a lifetime of a few seconds.
func stoppedClock() string { return "=TEST_CLOCK_STOPPED=" + time.Now().Format(time.RFC3339Nano) }

// advance makes everything that Larder holds older, by whole seconds.
func (l *larder) advance(d time.Duration) {
	l.ahead += d
	must(l.t, os.Truncate(l.clock, int64(l.ahead/time.Second)))
}

// stop ends Larder as an orchestrator would.
func (l *larder) stop() {
	l.t.Helper()
	l.signal(syscall.SIGTERM)
	equal(l.t, "exit code", l.wait(), 0)
}

// peakMemory is the most resident memory that the process has had. It is zero
// where that is unknown or, under the race detector, meaningless.
func (l *larder) peakMemory() (bytes int) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", l.cmd.Process.Pid))
	if _, rest, ok := strings.Cut(string(status), "VmHWM:"); ok && !raceDetector {
		bytes, _ = strconv.Atoi(strings.Fields(rest)[0])
	}
	return bytes << 10
}

// command runs the binary to its end.
func command(t *testing.T, env []string, args ...string) (stdout, stderr string, code int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var out, errs bytes.Buffer
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = env, &out, &errs
	_ = cmd.Run()
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

// need returns the path of a tool. Without it the test is skipped, or fails in CI.
func need(t *testing.T, tool, hint string) string {
	t.Helper()
	for _, name := range []string{tool, "/usr/sbin/" + tool} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is missing; install it with: %s", tool, hint)
	}
	t.Skipf("%s is missing; install it with: %s", tool, hint)
	return ""
}

// installedTool is need for a tool that may also be where make has installed it.
func installedTool(t *testing.T, tool string) string {
	t.Helper()
	if _, err := exec.LookPath(tool); err != nil {
		cache := cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(os.Getenv("HOME"), ".cache"))
		found, _ := filepath.Glob(filepath.Join(cmp.Or(os.Getenv("TOOLS"), filepath.Join(cache, "larder")), tool+"-*", tool))
		if len(found) > 0 {
			return found[len(found)-1]
		}
	}
	return need(t, tool, "make "+tool)
}

// shell runs a command line and returns what it wrote to standard output.
func shell(t *testing.T, line string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 4*patience)
	defer cancel()
	var errs bytes.Buffer
	cmd := exec.CommandContext(ctx, "sh", "-c", line)
	cmd.Stderr, cmd.Env = &errs, append(os.Environ(), "no_proxy=*")
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", line, err, out, &errs)
	}
	return string(out)
}

var ports = struct {
	sync.Mutex
	next int
}{next: 10000 + os.Getpid()%40*500}

// freeAddr returns a loopback address for a server that cannot pick its own, or
// that must refuse connections. It lies below the range that the system hands
// out, so nothing else takes it meanwhile.
func freeAddr(t *testing.T) string {
	t.Helper()
	ports.Lock()
	defer ports.Unlock()
	for range 1000 {
		ports.next++
		if canBind(t, ports.next) {
			return "127.0.0.1:" + strconv.Itoa(ports.next)
		}
	}
	t.Fatal("no free port")
	return ""
}

// canBind does not listen on the port. A process that another test is starting has a copy
// of the socket for a moment, and a listening one would keep the port's server out.
func canBind(t *testing.T, port int) bool {
	t.Helper()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	must(t, err)
	syscall.CloseOnExec(fd)
	defer func() { must(t, syscall.Close(fd)) }()
	must(t, syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1))
	return syscall.Bind(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}}) == nil
}

func awaitListening(t *testing.T, addr string) {
	t.Helper()
	eventually(t, "a server on "+addr, func() bool {
		c, err := net.Dial("tcp", addr)
		return err == nil && c.Close() == nil
	})
}
