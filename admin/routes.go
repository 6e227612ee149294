package admin

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/pprofhandler"

	"github.com/larder-cache/larder/proxy"
)

type route struct {
	method string
	open   bool // An open route needs neither the token nor loopback.
	serve  func(*fasthttp.RequestCtx) error
}

func (s *Server) newRoutes() map[string]route {
	const get, post = fasthttp.MethodGet, fasthttp.MethodPost
	return map[string]route{
		"/healthz": {get, true, func(c *fasthttp.RequestCtx) error { return writeStatus(c, "ok") }},
		"/readyz":  {get, true, s.ready},
		"/metrics": {get, true, s.metrics},
		"/stats":   {get, false, func(c *fasthttp.RequestCtx) error { return writeJSON(c, s.proxy.Stats()) }},
		"/advice":  {get, false, func(c *fasthttp.RequestCtx) error { return writeJSON(c, s.proxy.Advice()) }},
		"/config":  {get, false, func(c *fasthttp.RequestCtx) error { return writeJSON(c, s.cfg.Values()) }},
		"/explain": {get, false, s.explain},
		"/entries": {get, false, s.entries},
		"/purge":   {post, false, s.purge},
		"/drain":   {post, false, s.drain},

		"/":                    {get, true, s.dashboard},
		"/dashboard/style.css": {get, true, dashboardFile("style.css", "text/css")},
		"/dashboard/icon.svg":  {get, true, dashboardFile("icon.svg", "image/svg+xml")},
		"/dashboard/page.js":   {get, true, dashboardFile("page.js", "text/javascript")},
		"/dashboard/live.js":   {get, true, dashboardFile("live.js", "text/javascript")},
		"/dashboard/advice.js": {get, true, dashboardFile("advice.js", "text/javascript")},
		"/dashboard/tools.js":  {get, true, dashboardFile("tools.js", "text/javascript")},
	}
}

func writeStatus(c *fasthttp.RequestCtx, status string) error {
	return writeJSON(c, map[string]string{"status": status})
}

func (s *Server) ready(c *fasthttp.RequestCtx) error {
	if !s.proxy.Ready() {
		return problem{fasthttp.StatusServiceUnavailable, "draining"}
	}
	return writeStatus(c, "ok")
}

func (s *Server) drain(c *fasthttp.RequestCtx) error {
	s.proxy.Drain()
	return writeStatus(c, "draining")
}

func (s *Server) metrics(c *fasthttp.RequestCtx) error {
	c.SetContentType("text/plain; version=0.0.4; charset=utf-8")
	s.proxy.WriteMetrics(c)
	return nil
}

func (s *Server) explain(c *fasthttp.RequestCtx) error {
	query, err := queryParameters(c, "url", "path")
	if err != nil {
		return err
	}
	var explanation proxy.Explanation
	switch {
	case len(query["url"])+len(query["path"]) != 1:
		return errors.New("give one url or one path, as in /explain?url=/index.html")
	case query.Has("path"):
		explanation, err = s.proxy.ExplainPath(query.Get("path"))
	default:
		explanation, err = s.proxy.Explain(query.Get("url"))
	}
	if err != nil {
		return err
	}
	return writeJSON(c, explanation)
}

const (
	defaultPage = 100
	maxPage     = 1000
)

func (s *Server) entries(c *fasthttp.RequestCtx) error {
	query, err := queryParameters(c, "prefix", "tag", "cursor", "limit")
	if err != nil {
		return err
	}
	limit := defaultPage
	if text := query.Get("limit"); text != "" {
		limit, err = strconv.Atoi(text)
		if err != nil || limit < 1 || limit > maxPage {
			return fmt.Errorf("limit %.20q is not a number from 1 to %d", text, maxPage)
		}
	}
	page, err := s.proxy.Entries(proxy.EntryQuery{Prefix: query.Get("prefix"), Tag: query.Get("tag"), Cursor: query.Get("cursor"), Limit: limit})
	if err != nil {
		return err
	}
	return writeJSON(c, page)
}

const pprofPath = "/debug/pprof"

func (s *Server) pprof(c *fasthttp.RequestCtx) error {
	if !s.cfg.Admin.Pprof {
		return problem{fasthttp.StatusNotFound, "profiles are off; set LARDER_PPROF=true"}
	}
	pprofhandler.PprofHandler(c)
	return nil
}
