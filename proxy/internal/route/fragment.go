package route

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// FragmentRequest returns the request for what a page includes, with the client's
// credentials and the page's scheme and host. page has been routed. src is resolved
// against base, the target of the page or fragment that names it.
func FragmentRequest(page *message.Request, base, src string) (*message.Request, error) {
	target, err := resolveFragment(page, base, src)
	if err != nil {
		return nil, err
	}
	return &message.Request{
		Method: http.MethodGet, Scheme: page.Scheme, Host: page.Host, Target: target, Version: page.Version,
		Peer: page.Peer, Connection: page.Connection,
		Header: slices.DeleteFunc(slices.Clone(page.Header), concernsPage),
	}, nil
}

// concernsPage picks the fields that speak of the page's own URL, content or form.
func concernsPage(f message.Field) bool {
	return rfc9111.IsCondition(f) || f.StartsWith("content-") || f.IsAny("Accept-Encoding", "Expect", "Trailer") ||
		f.IsOverride() && !f.StartsWith("x-script-name") || f.Is("X-Forwarded-Uri") || f.Is("X-Forwarded-Path")
}

func resolveFragment(page *message.Request, base, src string) (target string, err error) {
	reference, err := url.Parse(message.Escape(message.Trim(src), isUnsendable))
	if src == "" || err != nil || reference.Opaque != "" {
		return "", errors.New("its src is not a URL")
	}
	if scheme := reference.Scheme; scheme != "" && scheme != "http" && scheme != "https" {
		return "", fmt.Errorf("its scheme is %.20q", scheme)
	}
	if host := reference.Host; host != "" && !message.SameSite(host, page.Host) && !message.SameSite(host, page.OriginalHost()) {
		return "", fmt.Errorf("it is on another host, %.100q", host)
	}
	from, err := url.ParseRequestURI(base)
	if err != nil {
		from = &url.URL{Path: "/"}
	}
	return from.ResolveReference(reference).RequestURI(), nil
}

// isUnsendable picks the bytes that a request line cannot hold.
func isUnsendable(c byte) bool { return c <= ' ' || c >= 0x7f }
