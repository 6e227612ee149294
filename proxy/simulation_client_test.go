package proxy

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/internal/soak"
	"github.com/larder-cache/larder/proxy/internal/listen"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// simPatience is how long a client waits before the oracle calls its request hung.
const simPatience = time.Minute

// simClient is a listen.Client that makes one request at a time. Like a connection,
// it only lends its buffers to a request, and then overwrites them.
type simClient struct {
	text   [1024]byte
	fields message.Header
	buffer [1500]byte

	ctx    context.Context //nolint:containedctx // it is what Context returns
	visit  *soak.Visit
	answer soak.Answer
	body   strings.Builder
}

func (c *simClient) ask(h listen.Handler, v *soak.Visit, random *rand.Rand) *soak.Answer {
	ctx, leave := context.WithTimeout(context.Background(), simPatience)
	defer leave()
	if v.Leaves {
		defer time.AfterFunc(upTo(random, 50*time.Millisecond), leave).Stop()
	}
	c.ctx, c.visit, c.answer, c.body = ctx, v, soak.Answer{}, strings.Builder{}

	text := c.text[:0]
	lend := func(s string) string {
		text = append(text, s...)
		return message.Borrow(text[len(text)-len(s):])
	}
	c.fields = c.fields[:0]
	for name, values := range v.Header {
		c.fields = append(c.fields, message.Field{Name: lend(name), Value: lend(values[0])})
	}
	h.Serve(c, &message.Request{
		Method: lend(v.Method), Scheme: "http", Host: lend("soak.test"), Target: lend(v.Page.Path), Version: "1.1",
		Header: c.fields, Peer: netip.IPv6Loopback(),
	})
	clear(text)

	c.answer.Body = c.body.String()
	if errors.Is(ctx.Err(), context.DeadlineExceeded) || c.answer.Status == 0 {
		c.answer.Err = ctx.Err()
	}
	return &c.answer
}

func (c *simClient) WillWait() context.Context { return c.ctx }
func (*simClient) Inform(*message.Response)    {}

func (c *simClient) Send(head message.Head, extra message.Header, content message.Content) error {
	c.receiveHead(head.Response(), extra)
	for offset := int64(0); c.visit.Method != http.MethodHead && offset < content.Len() && c.answer.Err == nil; {
		chunk := content.At(offset)
		offset += int64(len(chunk))
		c.answer.Err = c.receive(chunk)
	}
	return c.answer.Err
}

func (c *simClient) Stream(res *message.Response, extra message.Header) (int64, error) {
	c.receiveHead(res, extra)
	if res.Body == nil || c.visit.Method == http.MethodHead {
		return 0, nil
	}
	for c.answer.Err == nil {
		n, err := res.Body.Read(c.buffer[:])
		c.answer.Err = errors.Join(c.receive(c.buffer[:n]), err)
		if errors.Is(err, io.EOF) {
			c.answer.Err = c.ctx.Err()
			break
		}
	}
	if c.answer.Err == nil && res.Length != message.Unknown && res.Length != int64(c.body.Len()) {
		c.body.WriteString("[this is not the stated length]")
	}
	return int64(c.body.Len()), c.answer.Err
}

func (c *simClient) receiveHead(res *message.Response, extra message.Header) {
	c.answer.Status, c.answer.Header = res.Status, http.Header{}
	for _, f := range slices.Concat(res.Header, extra) {
		c.answer.Header.Add(strings.Clone(f.Name), strings.Clone(f.Value))
	}
}

// receive takes bytes of content. A client that dawdles copies them only after a
// pause, so it sees any that are released in the meantime.
func (c *simClient) receive(p []byte) error {
	if c.visit.Dawdles {
		time.Sleep(30 * time.Millisecond)
	}
	if err := c.ctx.Err(); err != nil {
		return err
	}
	c.body.Write(p)
	return nil
}
