package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"
)

// browser is one tab of a headless Chromium, driven by the DevTools protocol
// over a pipe. Only one goroutine may use it.
type browser struct {
	t        *testing.T
	commands *os.File
	replies  *os.File
	reader   *bufio.Reader
	lastID   int
	session  string

	requests []string // the URL of everything that the tab has asked for
	problems []string // uncaught exceptions and violations of a security policy
}

// newBrowser starts a browser that can resolve no name but localhost.
func newBrowser(t *testing.T, flags ...string) *browser {
	t.Helper()
	cmd := exec.Command(need(t, "chromium", "apt-get install chromium"),
		"--headless", "--log-level=3", "--hide-scrollbars", "--remote-debugging-pipe", "--user-data-dir="+t.TempDir(),
		"--disable-gpu",
		"--disable-dev-shm-usage", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost")
	cmd.Args = append(cmd.Args, flags...)
	if !slices.Contains(flags, "--enable-quic") {
		cmd.Args = append(cmd.Args, "--disable-quic")
	}
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // it does not start as root otherwise
	}
	in, commands, err := os.Pipe()
	must(t, err)
	replies, out, err := os.Pipe()
	must(t, err)
	cmd.ExtraFiles = []*os.File{in, out}
	p := spawn(t, cmd)
	must(t, in.Close())
	must(t, out.Close())
	t.Cleanup(func() {
		defer replies.Close()
		must(t, commands.Close()) // which makes it exit
		p.wait()
	})

	b := &browser{t: t, commands: commands, replies: replies, reader: bufio.NewReader(replies)}
	tab := b.call("Target.createTarget", `{"url": "about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", `{"flatten": true, "targetId": `+jsString(tab)+`}`).SessionID
	for _, domain := range []string{"Network", "Runtime", "Log"} {
		b.call(domain+".enable", `{}`)
	}
	return b
}

func jsString(text string) string {
	quoted, _ := json.Marshal(text) //nolint:errchkjson // a string
	return string(quoted)
}

// devToolsResult has the fields of every result that is used here.
type devToolsResult struct {
	TargetID, SessionID, ErrorText string
	Data                           []byte
	Result                         struct{ Value json.RawMessage }
	ExceptionDetails               json.RawMessage
}

// call sends a command whose parameters are JSON, and notes the events that
// come before its result.
func (b *browser) call(method, parameters string) devToolsResult {
	b.t.Helper()
	b.lastID++
	_, err := fmt.Fprintf(b.commands, `{"id": %d, "sessionId": %q, "method": %q, "params": %s}`+"\x00", b.lastID, b.session, method, parameters)
	must(b.t, err)
	must(b.t, b.replies.SetReadDeadline(time.Now().Add(2*patience)))
	for {
		text, err := b.reader.ReadBytes(0)
		must(b.t, err)
		var m struct {
			ID     int
			Method string
			Error  json.RawMessage
			Result devToolsResult
			Params struct {
				Request struct{ URL string }
				Entry   struct{ Source string }
			}
		}
		must(b.t, json.Unmarshal(text[:len(text)-1], &m))
		switch {
		case m.Error != nil || m.Result.ExceptionDetails != nil || m.Result.ErrorText != "":
			b.t.Fatalf("%s %s: %s", method, parameters, text)
		case m.ID == b.lastID:
			return m.Result
		case m.Method == "Network.requestWillBeSent":
			b.requests = append(b.requests, m.Params.Request.URL)
		case m.Method == "Runtime.exceptionThrown" || m.Params.Entry.Source == "security":
			b.problems = append(b.problems, string(text))
		}
	}
}

// eval returns the value of a JavaScript expression, as a string.
func (b *browser) eval(expression string) (value string) {
	b.t.Helper()
	result := b.call("Runtime.evaluate", `{"awaitPromise": true, "expression": `+jsString("(async () => String(await ("+expression+")))()")+`}`)
	must(b.t, json.Unmarshal(result.Result.Value, &value))
	return value
}

// await waits until a JavaScript expression is true.
func (b *browser) await(expression string) {
	b.t.Helper()
	eventually(b.t, expression, func() bool { return b.eval(expression) == "true" })
}

func (b *browser) visit(url string) {
	b.t.Helper()
	b.call("Page.navigate", `{"url": `+jsString(url)+`}`)
	b.await(`document.readyState === "complete"`)
}

func element(selector string) string { return "document.querySelector(" + jsString(selector) + ")" }

// awaitText waits until an element is visible and shows the text.
func (b *browser) awaitText(selector, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("%s?.checkVisibility() && %[1]s.innerText.includes(%s)", element(selector), jsString(text)))
}

func (b *browser) click(selector string) {
	b.t.Helper()
	b.eval(element(selector) + ".click()")
}

// fill sets a form's field.
func (b *browser) fill(selector, value string) {
	b.t.Helper()
	b.eval(fmt.Sprintf(`Object.assign(%s, {value: %s}).dispatchEvent(new Event("change"))`, element(selector), jsString(value)))
}

// emulate sets the window's size and the colour scheme, light or dark.
func (b *browser) emulate(width, height int, scheme string) {
	b.t.Helper()
	b.call("Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width": %d, "height": %d, "deviceScaleFactor": 1, "mobile": false}`, width, height))
	b.call("Emulation.setEmulatedMedia", `{"features": [{"name": "prefers-color-scheme", "value": `+jsString(scheme)+`}]}`)
}

// screenshot returns the window as a PNG.
func (b *browser) screenshot() []byte {
	b.t.Helper()
	return b.call("Page.captureScreenshot", `{}`).Data
}
