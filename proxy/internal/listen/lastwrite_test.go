package listen

import (
	"net"
	"strings"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// busyWire returns a connection whose request for /held has arrived, and will have its
// response held back. The handler goes on when the test closes the channel.
func busyWire(t *testing.T) (wire, chan<- struct{}) {
	arrived, goOn := make(chan bool), make(chan struct{})
	w := start(t, func(client Client, req *message.Request) {
		if req.Target == "/held" {
			busy := client.(*conn).mayHold(0)
			arrived <- busy
			if busy {
				<-goOn
			}
		}
		reply(client, 200, "text")
	}).dial("")
	w.send(get("/held"))
	for !receive(t, arrived) {
		w.expect(shortAnswer)
		w.send(get("/held"))
	}
	return w, goOn
}

const shortAnswer = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ntext"

func TestRequestThatArrivesBeforeAHeldResponseIsAnswered(t *testing.T) {
	w, goOn := busyWire(t)
	w.send(get("/next"))
	close(goOn)
	w.expect(shortAnswer + shortAnswer)
	w.send(get("/next") + get("/next"))
	w.expect(shortAnswer + shortAnswer)
}

func TestEndThatArrivesBeforeAHeldResponseIsNoticed(t *testing.T) {
	w, goOn := busyWire(t)
	must(t, w.Conn.(*net.TCPConn).CloseWrite())
	close(goOn)
	w.expectLast(shortAnswer)
}

func TestHeldResponseStaysWholeInAFullSocket(t *testing.T) {
	text, stuffed := strings.Repeat("x", 4000), make(chan int)
	w := start(t, func(client Client, _ *message.Request) {
		c, total := client.(*conn), 0
		for n := 1; n > 0; total += n {
			n, _ = c.raw.TryWrite([]byte(text))
		}
		c.last.busy = true
		reply(client, 200, text)
		stuffed <- total
	}).dial(get("/"))
	w.expect(strings.Repeat("x", receive(t, stuffed)) + "HTTP/1.1 200 OK\r\nContent-Length: 4000\r\n\r\n" + text)
}
