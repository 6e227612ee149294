package e2e

import (
	"bytes"
	"encoding/base64"
	"image"
	"image/png"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/websocket"
)

// recordVideo is JavaScript for a WebM, in base64, that is red and then blue.
const recordVideo = `new Promise(done => {
	const canvas = Object.assign(document.createElement("canvas"), {width: 64, height: 64}), pen = canvas.getContext("2d");
	const stream = canvas.captureStream(0), recorder = new MediaRecorder(stream, {mimeType: "video/webm;codecs=vp8"});
	const parts = [];
	let frames = 0;
	recorder.ondataavailable = e => e.data.size && parts.push(e.data);
	recorder.onstop = () => Object.assign(new FileReader(), {onload: e => done(e.target.result.split(",").pop())}).readAsDataURL(new Blob(parts));
	recorder.start(50);
	const painter = setInterval(() => {
		pen.fillStyle = parts.length < 4 ? "#f00" : "#00f";
		pen.fillRect(0, 0, 64, 64);
		stream.getVideoTracks()[0].requestFrame();
		if (parts.length >= 10 && ++frames > 5) clearInterval(painter), recorder.stop();
	}, 40);
})`

// seekVideo is a JavaScript function that seeks, and returns when it has arrived.
const seekVideo = `(time => new Promise((done, fail) => Object.assign(video, {onseeked: done, onerror: fail, currentTime: time})))`

// videoColour is JavaScript for the colour of the frame on show.
const videoColour = `(pen => (pen.drawImage(video, 0, 0), pen.getImageData(9, 9, 1, 1).data))(new OffscreenCanvas(64, 64).getContext("2d"))
	.reduce((name, value, i) => i < 3 && value > 128 ? name + "rgb"[i] : name, "")`

func TestChromium(t *testing.T) {
	var picture bytes.Buffer
	must(t, png.Encode(&picture, image.NewGray(image.Rect(0, 0, 37, 5))))
	padding := strings.Repeat(" ", 4000) // worth compressing
	files := map[string][2]string{
		"/":      {"text/html", `<link rel=icon href=data:,><link rel=stylesheet href=a.css><script src=a.js></script><img src=a.png>` + padding},
		"/a.css": {"text/css", "img { margin-left: 11px }" + padding},
		"/a.js":  {"text/javascript", "document.title = 'scripted'" + padding},
		"/a.png": {"image/png", picture.String()},
	}
	var film atomic.Pointer[[]byte]
	secondEvent := make(gate)
	l, o := setup(t, func(c *call) {
		switch file := files[c.URL.Path]; c.URL.Path {
		case "/events":
			c.head(200, "Content-Type: text/event-stream")
			c.send("data: one\n\n")
			c.hold(secondEvent)
			c.send("data: two\n\n")
			c.hold(nil)
		case "/socket":
			websocket.Handler(func(ws *websocket.Conn) { _, _ = io.Copy(ws, ws) }).ServeHTTP(c.w, c.Request)
		case "/a.webm":
			c.reply(200, string(*film.Load()), "Cache-Control: s-maxage=600", "Accept-Ranges: bytes", "Content-Type: video/webm")
		default:
			c.reply(http.StatusOK, file[1], "Cache-Control: s-maxage=600", "Content-Type: "+file[0])
		}
	}, compressAll, "ACCESS_LOG=true")
	b := newBrowser(t)
	b.call("Network.setCacheDisabled", `{"cacheDisabled": true}`)

	for _, counts := range []string{"misses=4", "misses=4 hits=4"} {
		b.visit("about:blank")
		b.visit(l.url)
		b.await(`document.title === "scripted" && document.images[0]?.naturalWidth === 37`)
		equal(t, "style", b.eval(`getComputedStyle(document.images[0]).marginLeft`), "11px")
		l.expectCounts(counts)
	}
	o.expectRequests(4)

	webm, err := base64.StdEncoding.DecodeString(b.eval(recordVideo))
	must(t, err)
	film.Store(&webm)
	for range 2 {
		b.eval(`new Promise((done, fail) => window.video = Object.assign(document.createElement("video"), {onloadeddata: done, onerror: fail, src: "a.webm"}))`)
		b.eval(seekVideo + "(3600)")
		b.await(videoColour + ` === "b"`)
		b.eval(seekVideo + "(0)")
		b.await(videoColour + ` === "r"`)
	}
	contains(t, "access log", l.awaitOutput("a.webm"), `"status":206`)
	o.expectRequests(5)

	b.eval(`(window.heard = [], new EventSource("events").onmessage = e => heard.push(e.data))`)
	b.await(`heard.join() === "one"`)
	secondEvent.open()
	b.await(`heard.join() === "one,two"`)

	equal(t, "echo", b.eval(`new Promise((done, fail) => Object.assign(new WebSocket("ws://" + location.host + "/socket"),
		{onopen: e => e.target.send("ping"), onmessage: e => done(e.data), onerror: fail}))`), "ping")
	equal(t, "problems", strings.Join(b.problems, "\n"), "")
}
