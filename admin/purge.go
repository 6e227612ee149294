package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strconv"

	"github.com/valyala/fasthttp"

	"github.com/larder-cache/larder/proxy"
)

var purgeParameters = []string{"url", "path", "prefix", "tag", "host", "all", "soft", "wait"}

func (s *Server) purge(c *fasthttp.RequestCtx) error {
	values, err := queryParameters(c, purgeParameters...)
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
			*flag, err = strconv.ParseBool(text)
			if err != nil {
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
