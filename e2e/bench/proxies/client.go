//go:build linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

// host is the Host of all traffic, so that keys do not depend on ports.
const host = "bench.example"

// objects is a family of URLs with one body, told apart by a number.
type objects struct {
	policy, body string // the first two segments of the path
	headers      []string
}

func (o objects) prefix() string { return "/" + o.policy + "/" + o.body + "/" }

// path agrees with conf/load.lua.
func (o objects) path(key int) string { return fmt.Sprintf("%s%010d", o.prefix(), key) }

// conn is a keep-alive connection that makes one request at a time.
type conn struct {
	net.Conn
	in  *bufio.Reader
	buf []byte
}

func dial(ctx context.Context, addr string) (*conn, error) {
	c, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return &conn{Conn: c, in: bufio.NewReader(c)}, nil
}

// ask sends a request and reads the head of a 200 response.
func (c *conn) ask(o objects, key int) (*http.Response, error) {
	lines := append([]string{"GET " + o.path(key) + " HTTP/1.1", "Host: " + host}, o.headers...)
	if err := c.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		return nil, err
	}
	if _, err := io.WriteString(c, strings.Join(lines, "\r\n")+"\r\n\r\n"); err != nil {
		return nil, err
	}
	res, err := http.ReadResponse(c.in, nil)
	if err == nil && res.StatusCode != http.StatusOK {
		err = fmt.Errorf("status %s", res.Status)
	}
	return res, err
}

// expect reads the next bytes of a body, which must be want.
func (c *conn) expect(body io.Reader, want []byte) error {
	if c.buf == nil {
		c.buf = make([]byte, min(len(want), 64*kib))
	}
	for len(want) > 0 {
		got := c.buf[:min(len(want), len(c.buf))]
		if _, err := io.ReadFull(body, got); err != nil {
			return fmt.Errorf("the body is cut short: %w", err)
		}
		if !bytes.HasPrefix(want, got) {
			return errors.New("the body differs from the origin's")
		}
		want = want[len(got):]
	}
	return nil
}

// expectRest is expect for all that is left of a body.
func (c *conn) expectRest(body io.Reader, want []byte) error {
	if err := c.expect(body, want); err != nil {
		return err
	}
	extra, err := io.Copy(io.Discard, body)
	if extra > 0 {
		return fmt.Errorf("the body is %d bytes too long", extra)
	}
	return err
}

// get makes a request and checks the whole response.
func (c *conn) get(o objects, key int, want []byte) error {
	res, err := c.ask(o, key)
	if err == nil {
		err = c.expectRest(res.Body, want)
	}
	if err != nil {
		return fmt.Errorf("GET %s: %w", o.path(key), err)
	}
	return nil
}

// load requests each key from first up to end once, and checks every body.
func (b *bench) load(ctx context.Context, p *proxy, o objects, first, end int) error {
	clients := min(32, end-first)
	group, ctx := errgroup.WithContext(ctx)
	for i := range clients {
		group.Go(func() error {
			c, err := dial(ctx, p.addr)
			if err != nil {
				return err
			}
			defer c.Close()
			for key := first + i; key < end && ctx.Err() == nil; key += clients {
				if err := c.get(o, key, b.origin.bodies[o.body]); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	}
	return group.Wait()
}

// direct ignores proxy settings in the environment, and leaves no connection open.
var direct = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

// fetch returns a page of a status or admin port.
func fetch(ctx context.Context, addr, path string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+path, nil)
	if err != nil {
		return nil, err
	}
	res, err := direct.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	page, err := io.ReadAll(res.Body)
	if err == nil && res.StatusCode != http.StatusOK {
		err = fmt.Errorf("GET %s: %s: %.200s", path, res.Status, page)
	}
	return page, err
}
