package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/netip"
	"net/url"
	"strings"

	"github.com/valyala/fasthttp"
)

// authorise decides whether a request may use a route that is not open.
func (s *Server) authorise(c *fasthttp.RequestCtx) error {
	if crossSite(c) {
		return problem{fasthttp.StatusForbidden, "a browser's request from another site is refused"}
	}
	if token := s.cfg.Admin.Token; token != "" {
		scheme, given, _ := strings.Cut(header(c, "Authorization"), " ")
		got, want := sha256.Sum256([]byte(strings.TrimSpace(given))), sha256.Sum256([]byte(token))
		if !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			c.Response.Header.Set("WWW-Authenticate", `Bearer realm="larder"`)
			return problem{fasthttp.StatusUnauthorized, "this route needs the admin token: send Authorization: Bearer TOKEN"}
		}
		return nil
	}
	// Only these two: a service mesh delivers outside traffic from 127.0.0.6.
	peer := c.RemoteIP()
	local := peer.Equal(net.IPv4(127, 0, 0, 1)) || peer.Equal(net.IPv6loopback)
	// The Host stops a web page whose name has been pointed at loopback. A
	// plugin names its site there instead, and is told from a browser by Origin,
	// which browsers always send with such methods.
	if local && (loopbackHost(string(c.Host())) || fromPlugin(c) && header(c, "Origin") == "") {
		return nil
	}
	return problem{
		fasthttp.StatusForbidden,
		"without a token this route answers only on loopback; set LARDER_ADMIN_TOKEN to use it from elsewhere",
	}
}

func crossSite(c *fasthttp.RequestCtx) bool {
	if site := header(c, "Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	origin, err := url.Parse(header(c, "Origin"))
	return err != nil || origin.String() != "" && !strings.EqualFold(origin.Host, string(c.Host()))
}

func loopbackHost(host string) bool {
	name := (&url.URL{Host: host}).Hostname()
	ip, err := netip.ParseAddr(name)
	return name == "localhost" || err == nil && ip.IsLoopback()
}

// header returns all lines of a request field, joined by commas.
func header(c *fasthttp.RequestCtx, name string) string {
	var lines []string
	for _, line := range c.Request.Header.PeekAll(name) {
		lines = append(lines, string(line))
	}
	return strings.Join(lines, ", ")
}
