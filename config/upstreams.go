package config

import (
	"errors"
	"net/url"
	"strconv"
	"strings"
)

// Upstreams is the addresses of one application. Each has the scheme http,
// https, h2c or unix.
type Upstreams []*url.URL

// UnmarshalText implements encoding.TextUnmarshaler.
func (u *Upstreams) UnmarshalText(text []byte) error {
	*u = nil
	for _, item := range splitList(string(text)) {
		address, err := parseUpstream(item)
		if err != nil {
			return err
		}
		*u = append(*u, address)
	}
	if len(*u) == 0 {
		return errors.New("names no address")
	}
	return nil
}

func parseUpstream(s string) (*url.URL, error) {
	if path, ok := strings.CutPrefix(s, "unix:"); ok {
		path = strings.TrimPrefix(path, "//")
		if path == "" {
			return nil, errors.New("names no socket")
		}
		return &url.URL{Scheme: "unix", Path: path}, nil
	}
	if digits.MatchString(s) {
		s = ":" + s
	}
	bare := !strings.Contains(s, "://")
	if strings.HasPrefix(s, ":") && bare {
		s = "localhost" + s
	}
	if bare {
		s = "http://" + s
	}
	u, err := url.Parse(s)
	switch {
	case err != nil || u.Hostname() == "" || bare && u.Port() == "":
		return nil, errors.New("not a URL or host:port")
	case u.Scheme != "http" && u.Scheme != "https" && u.Scheme != "h2c":
		return nil, errors.New("the scheme must be http, https, h2c or unix")
	case u.User != nil:
		return nil, errors.New("credentials in the URL are not supported: have the rules file send them, as Authorization under request_headers.set")
	case u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "":
		return nil, errors.New("must have no path or query: requests keep their own")
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return nil, errors.New("the port is not a number from 1 to 65535")
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host}, nil
}

func (u Upstreams) String() string { return joinList(u) }
