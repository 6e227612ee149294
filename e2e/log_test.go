package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"
)

const droppedLines = "larder_log_dropped_lines_total"

func pipe(t *testing.T) (r, w *os.File) {
	t.Helper()
	r, w, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { _, _ = r.Close(), w.Close() })
	must(t, r.SetReadDeadline(time.Now().Add(patience)))
	return r, w
}

// spawnWritingTo runs the binary with w as its standard output and error.
func spawnWritingTo(t *testing.T, w *os.File, env []string, args ...string) *process {
	t.Helper()
	cmd := exec.Command("sh", append([]string{"-c", `exec "$0" "$@" >&3 2>&3`, binary}, args...)...)
	cmd.Env, cmd.ExtraFiles = env, []*os.File{w}
	p := spawn(t, cmd)
	must(t, w.Close())
	return p
}

// startWritingTo is spawnWritingTo for a Larder that serves, with an access log.
func startWritingTo(t *testing.T, w *os.File, setting string, args ...string) *larder {
	t.Helper()
	l := &larder{addr: freeAddr(t), adminAddr: freeAddr(t)}
	l.url, l.adminURL = "http://"+l.addr, "http://"+l.adminAddr
	l.process = spawnWritingTo(t, w, environ(setting, "LISTEN="+l.addr, "ADMIN_LISTEN="+l.adminAddr, "ACCESS_LOG=true"), args...)
	awaitListening(t, l.addr)
	awaitListening(t, l.adminAddr)
	return l
}

// overflowLog makes more of the access log than a pipe and the queue hold, and
// returns the number of its requests. Their paths start with their ordinals.
func overflowLog(l *larder) (requests int) {
	w := dial(l.t, l.addr)
	for ; requests < 800; requests++ {
		w.say(fmt.Sprintf("GET /%d/%s HTTP/1.1\nHost: a\n\n", requests, strings.Repeat("x", 4000)))
		w.answer(l.t).was(200, "MISS")
	}
	return requests
}

func TestAStuckLogCostsLinesAndSaysHowMany(t *testing.T) {
	t.Parallel()
	r, w := pipe(t)
	l := startWritingTo(t, w, "UPSTREAM="+newOrigin(t, cacheable).URL)
	requests := overflowLog(l)

	next, dropped := 0, 0
	for lines := bufio.NewScanner(r); next < requests && lines.Scan(); {
		var line struct {
			Message, Path string
			Lines         int
		}
		must(t, json.Unmarshal(lines.Bytes(), &line))
		switch line.Message {
		case "request":
			equal(t, "the next request in the log", strings.Split(line.Path, "/")[1], strconv.Itoa(next))
			next++
		case "log lines were dropped":
			next, dropped = next+line.Lines, dropped+line.Lines
		}
	}
	equal(t, "requests that the log accounts for", next, requests)
	equal(t, "some were dropped", dropped > 0, true)
	equal(t, droppedLines, l.samples()[droppedLines], strconv.Itoa(dropped))
}

func TestAStuckLogDoesNotPreventTheExit(t *testing.T) {
	t.Parallel()
	_, w := pipe(t)
	l := startWritingTo(t, w, "UPSTREAM="+newOrigin(t, cacheable).URL)
	overflowLog(l)
	l.stop()
}

func TestAClosedLogDoesNotKill(t *testing.T) {
	t.Parallel()
	for setting, args := range map[string][]string{"UPSTREAM=" + newOrigin(t, cacheable).URL: nil, "": {"demo"}} {
		r, w := pipe(t)
		must(t, r.Close())
		l := startWritingTo(t, w, setting, args...)
		eventually(t, "a dropped line", func() bool {
			dropped, _ := strconv.Atoi(l.samples()[droppedLines])
			return dropped > 0
		})
		equal(t, "status", l.get("/tagged").StatusCode, 200)
		l.stop()
	}
}

func TestAFailureToStartKeepsItsExitCodeWhateverTheLog(t *testing.T) {
	t.Parallel()
	taken := newOrigin(t, cacheable).Listener.Addr().String()
	for setting, code := range map[string]int{"LISTEN=" + taken: 1, "CACHE_SIZE=much": 2} {
		env := environ("UPSTREAM="+taken, "COLOUR=red", setting)

		r, w := pipe(t)
		equal(t, "exit code", spawnWritingTo(t, w, env).wait(), code)
		log, err := io.ReadAll(r)
		must(t, err)
		warning, cause, _ := strings.Cut(string(log), "\n")
		name, _, _ := strings.Cut(setting, "=")
		contains(t, "the first line", warning, "LARDER_COLOUR")
		contains(t, "the rest", cause, name)

		r, w = pipe(t)
		must(t, r.Close())
		equal(t, "exit code with a closed pipe", spawnWritingTo(t, w, env).wait(), code)

		_, w = pipe(t)
		must(t, w.SetWriteDeadline(time.Now().Add(100*time.Millisecond)))
		_, _ = w.Write(make([]byte, 1<<20)) // This fills the pipe, and gives up.
		equal(t, "exit code with a full pipe", spawnWritingTo(t, w, env).wait(), code)
	}
}
