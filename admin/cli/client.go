package cli

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/cmdline"
)

const (
	connectTimeout = 5 * time.Second
	answerTimeout  = time.Minute
)

// adminPort is a client of the admin port. It uses no proxy and follows no
// redirect, so the token goes nowhere else.
type adminPort struct {
	base      url.URL
	token     config.Secret
	transport *http.Transport
}

func newAdminPort(settings *config.Admin) (*adminPort, error) {
	host, port, err := net.SplitHostPort(string(settings.Listen))
	if err != nil {
		return nil, fmt.Errorf("LARDER_ADMIN_LISTEN: %w", err)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1" // A port on all interfaces takes IPv4 too, even if it was given as [::].
	}
	p := &adminPort{
		base: url.URL{Scheme: "http", Host: net.JoinHostPort(host, port)}, token: settings.Token,
		transport: &http.Transport{DialContext: (&net.Dialer{Timeout: connectTimeout}).DialContext, DisableKeepAlives: true},
	}
	if settings.CertFile != "" {
		p.base.Scheme = "https"
		p.transport.TLSClientConfig, err = pinned(settings.CertFile)
		if err != nil {
			return nil, fmt.Errorf("LARDER_ADMIN_TLS_CERT_FILE: %w", err)
		}
	}
	return p, nil
}

// pinned trusts the first certificate in a file and no other. Host names are not
// checked, because the certificate is seldom issued for loopback.
func pinned(path string) (*tls.Config, error) {
	text, err := os.ReadFile(path) //nolint:gosec // the operator names it
	if err != nil {
		return nil, err
	}
	leaf, rest := pem.Decode(text)
	for leaf != nil && leaf.Type != "CERTIFICATE" {
		leaf, rest = pem.Decode(rest)
	}
	if leaf == nil {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return &tls.Config{
		MinVersion:         tls.VersionTLS12,
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection takes its place
		VerifyConnection: func(state tls.ConnectionState) error {
			if !bytes.Equal(state.PeerCertificates[0].Raw, leaf.Bytes) {
				return fmt.Errorf("its certificate is not the one in %s", path)
			}
			return nil
		},
	}, nil
}

// answer is a JSON response, with the fields that any route's failure may have.
type answer struct {
	status int
	body   []byte

	Error  string `json:"error"`
	Purged *int   `json:"purged"` // A purge can succeed on this replica and fail in the fleet.
}

func (a *answer) err() error {
	switch {
	case a.status == http.StatusOK:
		return nil
	case a.status == http.StatusUnauthorized:
		return errors.New("the admin token is missing or wrong: set LARDER_ADMIN_TOKEN or LARDER_ADMIN_TOKEN_FILE")
	case a.Error != "":
		return errors.New(a.Error)
	}
	return fmt.Errorf("the admin port answered %d", a.status)
}

func (p *adminPort) send(r cmdline.Request) (*answer, error) {
	ctx, cancel := context.WithTimeout(context.Background(), answerTimeout)
	defer cancel()
	target, form := p.base, ""
	target.Path = r.Route
	if r.Method == http.MethodGet {
		target.RawQuery = r.Parameters.Encode()
	} else {
		form = r.Parameters.Encode()
	}
	req, err := http.NewRequestWithContext(ctx, r.Method, target.String(), strings.NewReader(form))
	if err != nil {
		return nil, err
	}
	if form != "" {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if p.token != "" {
		req.Header.Set("Authorization", "Bearer "+string(p.token))
	}
	res, err := p.transport.RoundTrip(req)
	if err != nil {
		return nil, fmt.Errorf("cannot reach the admin port at %s (LARDER_ADMIN_LISTEN): %w", &p.base, err)
	}
	defer res.Body.Close() //nolint:errcheck // only read
	a := &answer{status: res.StatusCode}
	a.body, err = io.ReadAll(res.Body)
	if err != nil {
		return nil, fmt.Errorf("the answer from %s broke off: %w", &p.base, err)
	}
	if json.Unmarshal(a.body, a) != nil {
		return nil, fmt.Errorf("%s answered %d without Larder's JSON; is LARDER_ADMIN_LISTEN the admin port?", &p.base, a.status)
	}
	return a, nil
}
