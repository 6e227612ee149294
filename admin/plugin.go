package admin

import (
	"context"
	"net"

	"github.com/valyala/fasthttp"

	"github.com/larder-cache/larder/proxy"
)

// fromPlugin reports whether a request has a method that an application's purge plugin
// sends, such as PURGE or BAN.
func fromPlugin(c *fasthttp.RequestCtx) bool {
	return proxy.IsPluginMethod(string(c.Method()))
}

func pluginRequest(c *fasthttp.RequestCtx) proxy.PluginPurge {
	r := proxy.PluginPurge{
		Method: string(c.Method()), Host: string(c.Host()), Target: string(c.Request.Header.RequestURI()),
		Header: func(name string) string { return header(c, name) }, Peer: peerOf(c),
	}
	for name := range c.Request.Header.All() {
		r.Fields = append(r.Fields, string(name))
	}
	return r
}

func (s *Server) pluginPurge(c *fasthttp.RequestCtx) error {
	r := pluginRequest(c)
	// A Host that names the admin port itself, perhaps through a tunnel, is not a site to purge.
	_, ownPort, _ := net.SplitHostPort(s.listener.Addr().String())
	if _, port, _ := net.SplitHostPort(r.Host); port == ownPort || loopbackHost(r.Host) {
		r.Host = ""
	}
	result, err := s.proxy.PurgeForPlugin(context.Background(), r)
	return writePurgeResult(c, result, err)
}
