package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/larder-cache/larder/proxy"
)

var purgeParameters = []string{"url", "path", "prefix", "tag", "host", "all", "soft", "wait"}

func (s *Server) purge(c *fasthttp.RequestCtx) error {
	values, err := parameters(string(c.URI().QueryString()), purgeParameters...)
	if err != nil {
		return err
	}
	fromBody, err := bodyParameters(c.PostBody())
	if err != nil {
		return err
	}
	for name, more := range fromBody {
		values[name] = append(values[name], more...)
	}
	purge := proxy.Purge{URLs: values["url"], Paths: values["path"], Prefixes: values["prefix"], Tags: values["tag"], Hosts: values["host"], Peer: peerOf(c)}
	for name, flag := range map[string]*bool{"all": &purge.All, "soft": &purge.Soft, "wait": &purge.Wait} {
		for _, text := range values[name] {
			if *flag, err = strconv.ParseBool(text); err != nil {
				return fmt.Errorf("%s must be true or false, not %.20q", name, text)
			}
		}
	}
	result, err := s.proxy.Purge(context.Background(), purge)
	return writePurgeResult(c, result, err)
}

func writePurgeResult(c *fasthttp.RequestCtx, result proxy.PurgeResult, err error) error {
	if err != nil {
		return err
	}
	c.SetStatusCode(result.Status())
	return writeJSON(c, result)
}

// parameters reads a query or a form. An unknown name is refused rather than
// ignored: it is a typing mistake, or the tail of a URL that was not encoded.
func parameters(encoded string, known ...string) (url.Values, error) {
	values, err := url.ParseQuery(strings.ReplaceAll(encoded, ";", "%3B"))
	if err != nil {
		return nil, fmt.Errorf("the parameters are malformed: %w", err)
	}
	return values, onlyKnown(values, known)
}

func onlyKnown(values url.Values, known []string) error {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !slices.Contains(known, name) {
			return fmt.Errorf("unknown parameter %.40q: this route takes %s; a URL with & in it must be encoded, as curl's --data-urlencode does",
				name, strings.Join(known, ", "))
		}
	}
	return nil
}

// bodyParameters reads a form or a JSON object. It goes by the content, because
// curl labels both as a form unless told otherwise.
func bodyParameters(body []byte) (url.Values, error) {
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF")))
	switch {
	case bytes.HasPrefix(body, []byte("--")):
		return nil, errors.New("a multipart body is not supported: send a form, as curl's -d does, or JSON")
	case !bytes.HasPrefix(body, []byte("{")) && !bytes.HasPrefix(body, []byte("[")):
		return parameters(string(body), purgeParameters...)
	}
	var object map[string]json.RawMessage
	if err := json.Unmarshal(body, &object); err != nil {
		return nil, fmt.Errorf(`the body is not a JSON object such as {"tag": ["a", "b"]}: %w`, err)
	}
	values := url.Values{}
	for name, raw := range object {
		var one string
		var many []string
		switch text := string(raw); {
		case (text == "true" || text == "false") && (name == "all" || name == "soft" || name == "wait"):
			values[name] = []string{text}
		case json.Unmarshal(raw, &many) == nil:
			values[name] = many
		case json.Unmarshal(raw, &one) == nil:
			values[name] = []string{one}
		default:
			return nil, fmt.Errorf("%.40q must be a string or a list of strings", name)
		}
	}
	return values, onlyKnown(values, purgeParameters)
}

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
	// A Host that names this port, perhaps through a tunnel, names no site.
	_, ownPort, _ := net.SplitHostPort(s.listener.Addr().String())
	if _, port, _ := net.SplitHostPort(r.Host); port == ownPort || loopbackHost(r.Host) {
		r.Host = ""
	}
	result, err := s.proxy.PurgeForPlugin(context.Background(), r)
	return writePurgeResult(c, result, err)
}
