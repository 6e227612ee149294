// Package config turns the environment and the rules file into one validated value.
//
// The tags on Config are the only list of settings: the parser, the flags, the help
// text, the completions, the error messages and /config all read them.
package config

import "github.com/rs/zerolog"

// Config is every setting. Each variable's name is LARDER_ and its env tag, and its
// flag is that tag in lower case with hyphens. The help tag says what the setting does;
// package internal/setting describes the other tags.
type Config struct {
	Upstream Upstreams `env:"UPSTREAM" group:"Basics" example:"http://127.0.0.1:3000" computed:"required" help:"The application: http://, https://, h2c://, unix:, host:port or a port. Several, separated by commas, are balanced."`
	Listen   Address   `env:"LISTEN" envDefault:":8080" example:":8080" help:"Where clients connect: host:port, or unix: and the path of a socket."`
	Admin    Admin

	CacheSize            Size     `env:"CACHE_SIZE" group:"Basics" example:"512MiB" percentage:"" computed:"half the cgroup limit, else 256MiB" help:"The memory budget: a size, or a percentage of the cgroup limit, else of the machine's memory."`
	MaxObjectSize        Size     `env:"MAX_OBJECT_SIZE" example:"16MiB" percentage:"" computed:"an eighth of the cache, and no limit in slices" help:"Larger bodies stream through unstored. A percentage is of the cache."`
	DefaultTTL           Duration `env:"DEFAULT_TTL" group:"Caching" envDefault:"0" example:"90s" off:"0" help:"Lifetime of a response that states none, for requests without credentials."`
	MaxTTL               Duration `env:"MAX_TTL" envDefault:"0" example:"1h" off:"0" help:"Cap on any response's lifetime; 0 for none."`
	NegativeTTL          Duration `env:"NEGATIVE_TTL" envDefault:"5s" example:"5s" off:"0" help:"How long a 5xx or a failure is remembered; 0 turns this off."`
	StaleIfError         Duration `env:"STALE_IF_ERROR" envDefault:"5m" example:"5m" off:"0" help:"How long a stale copy stands in for errors, unless the response says."`
	StaleWhileRevalidate Duration `env:"STALE_WHILE_REVALIDATE" envDefault:"0" example:"30s" off:"0" help:"How long a stale copy is served while it is refreshed, unless the response says."`
	SetCookie            string   `env:"SET_COOKIE" envDefault:"bypass" example:"strip" oneOf:"bypass strip store" help:"A response with Set-Cookie: bypass the cache, strip the cookie from the stored copy, or store it too."`
	AnalyticsCookies     List     `env:"ANALYTICS_COOKIES" example:"_ga,_ga_*,_pk_*" computed:"_ga, _gid, _fbp and the like" help:"Cookies that only scripts in the browser read, or none. They are not credentials and do not split Vary: Cookie."`
	CookiePages          string   `env:"COOKIE_PAGES" envDefault:"private" example:"share" oneOf:"private share" help:"HTML, JSON or XML with a bare max-age or Expires, fetched with a cookie or an API key: keep it private, or share it."`
	ESI                  bool     `env:"ESI" envDefault:"false" example:"true" help:"Offer Edge Side Includes to the application, and assemble the pages that use them."`
	ClientRefresh        bool     `env:"CLIENT_REFRESH" envDefault:"false" example:"true" help:"Honour a request's no-cache, max-age and min-fresh."`
	ForwardTags          bool     `env:"FORWARD_TAGS" envDefault:"false" example:"true" help:"Pass Surrogate-Key and the other tag headers on, for a CDN in front."`

	Profile     string `env:"PROFILE" group:"Basics" example:"wordpress" oneOf:"wordpress mediawiki nextjs drupal magento symfony" help:"Built-in rules for an application, which your own rules lie over: wordpress, mediawiki, nextjs, drupal, magento or symfony."`
	RulesFile   string `env:"RULES" example:"/etc/larder/rules.yaml" help:"A YAML file of rules by host, path and method. It is read again when it changes."`
	Compress    List   `env:"COMPRESS" group:"Caching" example:"zstd,br,gzip" suggest:"true false zstd br gzip" help:"Codings in which stored text is offered, best first: any of zstd, br and gzip, or true for all three."`
	SnapshotDir string `env:"SNAPSHOT_DIR" group:"Basics" example:"/var/lib/larder" help:"Where a clean shutdown leaves the cache for the next start."`
	DiskDir     string `env:"DISK_DIR" example:"/var/cache/larder" help:"A directory for a second tier of the cache, which survives a kill."`
	DiskSize    Size   `env:"DISK_SIZE" example:"20GiB" help:"The most that directory takes; required with LARDER_DISK_DIR."`

	TLSListen     Address `env:"TLS_LISTEN" group:"TLS" envDefault:":8443" example:":443" help:"Where clients connect with TLS, once there is a certificate."`
	TLSCertFiles  List    `env:"TLS_CERT_FILE" example:"/etc/larder/tls.crt" help:"PEM certificate chains, separated by commas and chosen by SNI. They are read again when they change."`
	TLSKeyFiles   List    `env:"TLS_KEY_FILE" example:"/etc/larder/tls.key" help:"Their keys, in the same order."`
	TLSRedirect   bool    `env:"TLS_REDIRECT" envDefault:"false" example:"true" help:"Answer plain HTTP with a redirect to HTTPS."`
	HTTP3         bool    `env:"HTTP3" envDefault:"false" example:"true" help:"Also serve HTTP/3, by UDP on the TLS port, and announce it in Alt-Svc."`
	ACMEHosts     List    `env:"ACME_HOSTS" example:"example.com,www.example.com" help:"Hosts to get certificates for automatically. Setting it accepts the authority's terms."`
	ACMEDir       string  `env:"ACME_DIR" example:"/var/lib/larder/acme" help:"Where the account and those certificates are kept; required with LARDER_ACME_HOSTS."`
	ACMEEmail     string  `env:"ACME_EMAIL" example:"ops@example.com" help:"The account's contact address."`
	ACMEDirectory string  `env:"ACME_DIRECTORY" example:"https://ca.example.com/directory" computed:"Let's Encrypt" help:"The authority's directory URL."`
	ACMECA        CAFile  `env:"ACME_CA_FILE" example:"/etc/larder/acme-ca.pem" help:"PEM certificates that a private authority's directory is checked against."`

	Peers              List     `env:"PEERS" group:"Fleet" example:"shop-peers.default.svc" help:"All replicas that act as one cache with no other server: addresses, or DNS names that are looked up again and again."`
	PeerListen         Address  `env:"PEER_LISTEN" envDefault:":7946" example:":7946" help:"Where peers connect, by TCP and UDP. Its port is also that of an entry in LARDER_PEERS that has none."`
	PeerAdvertise      Address  `env:"PEER_ADVERTISE" example:"10.0.0.5:7946" computed:"the address that leads to the peers" help:"Where peers reach that port, if it is behind NAT."`
	PeerSecret         Secret   `env:"PEER_SECRET" example:"$(openssl rand -hex 32)" help:"What peers prove to each other, and encrypt with; required with LARDER_PEERS, and at least 32 characters."`
	PeerSecretFile     string   `env:"PEER_SECRET_FILE" example:"/run/secrets/larder-peers" help:"A file that holds the peers' secret."`
	PeerTimeout        Duration `env:"PEER_TIMEOUT" envDefault:"500ms" example:"250ms" positive:"" help:"Longest wait for a peer, after which it is left out until it answers again."`
	Redis              RedisURL `env:"REDIS_URL" example:"redis://redis:6379" help:"Redis or Valkey through which replicas act as one cache."`
	RedisFile          string   `env:"REDIS_URL_FILE" example:"/run/secrets/larder-redis" help:"A file that holds the Redis URL, with its password."`
	Namespace          string   `env:"NAMESPACE" example:"shop" help:"Replicas share only within a namespace; required with LARDER_PEERS or LARDER_REDIS_URL."`
	RedisCA            CAFile   `env:"REDIS_CA_FILE" example:"/etc/larder/redis-ca.pem" help:"PEM certificates that a rediss server is checked against, instead of the system's."`
	RedisTimeout       Duration `env:"REDIS_TIMEOUT" envDefault:"500ms" example:"250ms" positive:"" help:"Longest wait for Redis, after which it is left out until it answers again."`
	ReplicaName        string   `env:"REPLICA_NAME" example:"shop-0" computed:"the host name and a random suffix" help:"This replica's name, unique in the namespace."`
	FleetLease         Duration `env:"FLEET_LEASE" envDefault:"3s" example:"3s" positive:"" help:"How soon another replica takes over from one that dies while fetching."`
	FleetMaxDisconnect Duration `env:"FLEET_MAX_DISCONNECT" envDefault:"5m" example:"30s" off:"0" help:"How long a replica that cannot hear purges keeps serving what it holds; 0 for no limit."`

	TrustedProxies Networks `env:"TRUSTED_PROXIES" group:"Clients" envDefault:"private" example:"10.0.0.0/8,192.0.2.7" suggest:"private none" off:"none" help:"Proxies whose Forwarded and X-Forwarded-* headers pass: CIDRs, private (loopback and private ranges), or none."`
	ProxyProtocol  Networks `env:"PROXY_PROTOCOL" envDefault:"none" example:"10.0.0.0/24" off:"none" help:"Load balancers that must begin each connection with a PROXY header, version 1 or 2: CIDRs, private, or none. Nobody else is believed."`
	PurgeAllow     Networks `env:"PURGE_ALLOW" group:"Admin port and purging" envDefault:"none" example:"10.0.0.0/8" off:"none" help:"Addresses that may send PURGE and BAN, to the traffic port or the admin port."`
	PurgeToken     Secret   `env:"PURGE_TOKEN" example:"$(openssl rand -hex 32)" help:"A token that allows PURGE and BAN on the traffic port."`
	PurgeTokenFile string   `env:"PURGE_TOKEN_FILE" example:"/run/secrets/larder-purge" help:"A file that holds the purge token."`

	UpstreamOwnHost        bool     `env:"UPSTREAM_OWN_HOST" group:"Upstream" envDefault:"false" example:"true" help:"Send the upstream's own Host instead of the client's."`
	UpstreamCA             CAFile   `env:"UPSTREAM_CA_FILE" example:"/etc/larder/ca.pem" help:"PEM certificates that an https upstream is checked against, instead of the system's."`
	UpstreamServerName     string   `env:"UPSTREAM_SERVER_NAME" example:"app.internal" computed:"the upstream's host" help:"The name sent as SNI and expected in the upstream's certificate."`
	UpstreamTimeout        Duration `env:"UPSTREAM_TIMEOUT" envDefault:"60s" example:"30s" positive:"" help:"Longest wait for a response's header, and for each part of a body that is being stored."`
	UpstreamConnectTimeout Duration `env:"UPSTREAM_CONNECT_TIMEOUT" envDefault:"5s" example:"2s" positive:"" help:"Longest wait for a connection."`
	UpstreamHealthPath     string   `env:"UPSTREAM_HEALTH_PATH" example:"/healthz" help:"What to GET to see whether a failing address is back. Without it, any answer to / but 502, 503 and 504 will do."`
	UpstreamMaxRequests    uint32   `env:"UPSTREAM_MAX_REQUESTS" envDefault:"0" example:"200" off:"0" help:"Cap on concurrent requests to each upstream; 0 for none."`
	UpstreamQueue          uint32   `env:"UPSTREAM_QUEUE" envDefault:"1000" example:"1000" help:"How many requests may wait for that cap; more get 503."`

	HeaderTimeout   Duration `env:"HEADER_TIMEOUT" group:"Clients" envDefault:"10s" example:"10s" positive:"" help:"Longest wait for a request's whole header, or a TLS handshake."`
	ClientTimeout   Duration `env:"CLIENT_TIMEOUT" envDefault:"60s" example:"60s" positive:"" help:"Longest wait for a client to send more of a body, or to read more of one."`
	IdleTimeout     Duration `env:"IDLE_TIMEOUT" envDefault:"2m" example:"11m" positive:"" help:"How long a client's connection stays open between requests."`
	MaxConnections  uint32   `env:"MAX_CONNECTIONS" envDefault:"50000" example:"10000" positive:"" help:"Cap on client connections; more get 503."`
	MaxWaiters      uint32   `env:"MAX_WAITERS" envDefault:"20000" example:"5000" positive:"" help:"Cap on requests waiting for one fetch; more get 503."`
	DrainDelay      Duration `env:"DRAIN_DELAY" envDefault:"0" example:"10s" off:"0" help:"How long SIGTERM fails readiness and keeps serving before the ports close."`
	ShutdownTimeout Duration `env:"SHUTDOWN_TIMEOUT" envDefault:"20s" example:"20s" help:"How long requests and tunnels then get to finish."`

	LogLevel  zerolog.Level `env:"LOG_LEVEL" group:"Logs" envDefault:"info" example:"debug" oneOf:"debug info warn error" help:"The least severe level that is logged."`
	LogFormat string        `env:"LOG_FORMAT" example:"json" oneOf:"console json" computed:"console on a terminal, else json" help:"How log lines are written to standard error."`
	AccessLog bool          `env:"ACCESS_LOG" envDefault:"false" example:"true" help:"Log a line for each request."`

	// These follow from the settings.

	MemoryLimit       Size          `env:"-"` // This is the cgroup's limit at start-up, or zero for none.
	Rules             []Rule        `env:"-"` // These are what RulesFile held at start-up.
	Certificates      *Certificates `env:"-"` // It is nil if TLSCertFiles is empty.
	AdminCertificates *Certificates `env:"-"` // It is nil if Admin.CertFile is empty.

	defaultObjectSize Size `env:"-"` // It equals MaxObjectSize if that was not set.
}

// LimitsSlices reports whether MaxObjectSize has been set, and so also holds for bodies
// that are stored in slices.
func (c *Config) LimitsSlices() bool { return c.MaxObjectSize != c.defaultObjectSize }

// Admin is the settings of the admin port, which its clients read too.
type Admin struct {
	Listen    Address `env:"ADMIN_LISTEN" group:"Admin port and purging" envDefault:"127.0.0.1:9090" example:"127.0.0.1:9090" help:"Where the admin port listens."`
	Token     Secret  `env:"ADMIN_TOKEN" example:"$(openssl rand -hex 32)" help:"Bearer token for the admin port. Without one, only loopback may use it."`
	TokenFile string  `env:"ADMIN_TOKEN_FILE" example:"/run/secrets/larder-token" help:"A file that holds the admin token."`
	CertFile  string  `env:"ADMIN_TLS_CERT_FILE" example:"/etc/larder/admin.crt" help:"A PEM certificate chain that switches the admin port to TLS."`
	KeyFile   string  `env:"ADMIN_TLS_KEY_FILE" example:"/etc/larder/admin.key" help:"The key of the admin port's certificate."`
	Pprof     bool    `env:"PPROF" envDefault:"false" example:"true" help:"Serve Go's profiles under /debug/pprof/ on the admin port."`
}
