package config

import (
	"errors"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// RedisURL says where the shared tier is. Addresses is empty if there is none.
type RedisURL struct {
	Addresses                          []string `env:"-"`
	TLS, Cluster                       bool     `env:"-"`
	TLSServerNames                     []string `env:"-"` // what certificates may be for, besides the hosts
	MasterName                         string   `env:"-"` // set for Sentinel
	DB                                 int      `env:"-"`
	Username, SentinelUsername, masked string   `env:"-"`
	Password, SentinelPassword         Secret   `env:"-"`
}

// UnmarshalText implements encoding.TextUnmarshaler. No error quotes the text,
// any part of which may be a password.
func (r *RedisURL) UnmarshalText(text []byte) error {
	if !strings.Contains(string(text), "://") {
		return errors.New("must start with a scheme such as redis://")
	}
	u, err := url.Parse(string(text))
	if err != nil || u.Hostname() == "" || u.Fragment != "" || strings.Contains(u.Host, ",") {
		return errors.New("not a URL with one host; percent-encode a password's special characters, and add more hosts as ?addr=host:port")
	}
	scheme, mode, _ := strings.Cut(strings.Replace(u.Scheme, "valkey", "redis", 1), "+")
	if scheme != "redis" && scheme != "rediss" || mode != "" && mode != "cluster" && mode != "sentinel" {
		return errors.New("the scheme must be redis or rediss, alone or followed by +cluster or +sentinel")
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return errors.New("the query is malformed")
	}
	password, _ := u.User.Password()
	*r = RedisURL{
		TLS: scheme == "rediss", Cluster: mode == "cluster", MasterName: query.Get("master_name"), TLSServerNames: query["tls_server_name"],
		Username: u.User.Username(), Password: Secret(password),
		SentinelUsername: query.Get("sentinel_username"), SentinelPassword: Secret(query.Get("sentinel_password")),
	}
	port := "6379"
	if r.MasterName != "" {
		port = "26379"
	}
	for _, address := range append([]string{u.Host}, query["addr"]...) {
		if parsed := (&url.URL{Host: address}); parsed.Port() == "" {
			address = net.JoinHostPort(parsed.Hostname(), port)
		}
		r.Addresses = append(r.Addresses, address)
	}
	r.masked = u.Scheme + "://" + strings.Join(r.Addresses, ",") + u.Path
	for _, name := range []string{"addr", "master_name", "sentinel_username", "sentinel_password", "tls_server_name"} {
		query.Del(name)
	}
	if db := strings.TrimPrefix(u.Path, "/"); db != "" {
		r.DB, err = strconv.Atoi(db)
	}
	switch {
	case err != nil || r.DB < 0 || r.Cluster && r.DB != 0:
		return errors.New("the path must be a database number, and 0 for a cluster")
	case len(query) > 0:
		return errors.New("the only parameters are addr, master_name, sentinel_username, sentinel_password and tls_server_name")
	case len(r.TLSServerNames) > 0 && !r.TLS || slices.Contains(r.TLSServerNames, ""):
		return errors.New("?tls_server_name= needs a name, and the scheme rediss")
	case mode == "sentinel" && r.MasterName == "" || r.Cluster && r.MasterName != "":
		return errors.New("?master_name= is required for Sentinel, and only for it")
	case len(r.Addresses) > 1 && !r.Cluster && r.MasterName == "":
		return errors.New("several addresses need redis+cluster or redis+sentinel")
	}
	return nil
}

// String leaves out the credentials.
func (r RedisURL) String() string { return r.masked }

// readFrom takes the URL from a file, if one is named.
func (r *RedisURL) readFrom(path string, m *mistakes) {
	if path == "" {
		return
	}
	text := Secret(r.masked) // It is empty unless the URL has been set as well.
	text.readFrom(path, "REDIS_URL", "URL", m)
	if err := r.UnmarshalText([]byte(text)); err != nil {
		m.add("REDIS_URL_FILE", err.Error())
	}
}
