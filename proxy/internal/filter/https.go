package filter

import (
	"net/http"
	"strconv"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// HTTPS redirects plain HTTP to the TLS port.
type HTTPS struct{ Port int }

// Apply implements Filter.
func (f HTTPS) Apply(x *Exchange) (result engine.Result, answered bool) {
	req := x.Request
	if req.Scheme == "https" || req.Host == "" || req.Target == "*" || req.Header.ForwardedHTTPS() {
		return result, false
	}
	// A client that came by the default port is sent to the default port, whatever
	// that is mapped to here.
	host, port := message.SplitHost(req.Host)
	if port != "" && port != "80" && f.Port != 443 {
		host += ":" + strconv.Itoa(f.Port)
	}
	res := message.Text(http.StatusPermanentRedirect, "use HTTPS")
	res.Header = append(res.Header, message.DateField(x.Arrived), message.Field{Name: "Location", Value: "https://" + host + req.Target})
	return engine.Local(res, vocab.Redirect, x.Arrived), true
}
