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
	// A browser always sends Origin with a method such as PURGE, and a plugin does not.
	plugin := fromPlugin(c) && header(c, "Origin") == ""
	if plugin && s.proxy.AllowsPlugin(pluginRequest(c)) {
		return nil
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
	// Not all of loopback counts as local: a service mesh delivers outside traffic from 127.0.0.6.
	peer := c.RemoteIP()
	local := peer.Equal(net.IPv4(127, 0, 0, 1)) || peer.Equal(net.IPv6loopback)
	// Checking Host stops a web page whose DNS name has been pointed at loopback. A
	// plugin is exempt, because its Host names the site to purge.
	if local && (loopbackHost(string(c.Host())) || plugin) {
		return nil
	}
	cause := "without a token this route answers only on loopback; set LARDER_ADMIN_TOKEN to use it from elsewhere"
	if plugin {
		cause += ", or list a plugin that connects directly in LARDER_PURGE_ALLOW"
	}
	return problem{fasthttp.StatusForbidden, cause}
}

func peerOf(c *fasthttp.RequestCtx) netip.Addr {
	peer, _ := netip.AddrFromSlice(c.RemoteIP())
	return peer.Unmap()
}

// crossSite reports whether a browser has sent the request for a page of another origin.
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
