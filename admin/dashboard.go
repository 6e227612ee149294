package admin

import (
	"embed"

	"github.com/valyala/fasthttp"
)

//go:embed dashboard
var dashboardFiles embed.FS

// dashboardPolicy lets the page reach this port and nothing else. Trusted Types
// make the browser refuse to turn any string into markup.
const dashboardPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// dashboardFile serves a part of the dashboard. These files need no token: they hold no
// data, and a browser could not send one for them.
func dashboardFile(name, contentType string) func(*fasthttp.RequestCtx) error {
	return func(c *fasthttp.RequestCtx) error {
		content, err := dashboardFiles.ReadFile("dashboard/" + name)
		if err != nil {
			return problem{fasthttp.StatusInternalServerError, err.Error()}
		}
		c.SetContentType(contentType + "; charset=utf-8")
		c.Response.Header.Set("Content-Security-Policy", dashboardPolicy)
		c.Response.Header.Set("Referrer-Policy", "no-referrer")
		c.SetBody(content)
		return nil
	}
}

// dashboard serves the page, except to a client that could never be authorised.
func (s *Server) dashboard(c *fasthttp.RequestCtx) error {
	if s.cfg.Admin.Token == "" {
		// A link from another site may open the page: it acts on nothing in its URL.
		c.Request.Header.Set("Sec-Fetch-Site", "none")
		if err := s.authorise(c); err != nil {
			return err
		}
	}
	return dashboardFile("index.html", "text/html")(c)
}
