package mesh

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"time"
)

// credentials are the keys that follow from the fleet's secret. All members have the same
// key pair, so a handshake proves that the other side knows the secret. Each makes itself a
// certificate for that, which names its namespace and its ID.
type credentials struct {
	gossip      []byte
	public      ed25519.PublicKey
	certificate tls.Certificate
	namespace   string
}

func newCredentials(secret, namespace, id string) (*credentials, error) {
	seed, err := hkdf.Key(sha256.New, []byte(secret), nil, "larder peers 1", ed25519.SeedSize+32)
	if err != nil {
		return nil, err
	}
	key := ed25519.NewKeyFromSeed(seed[:ed25519.SeedSize])
	template := &x509.Certificate{Subject: pkix.Name{CommonName: namespace, SerialNumber: id}, NotAfter: time.Now()} // nobody reads the dates
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return &credentials{
		gossip: seed[ed25519.SeedSize:], public: key.Public().(ed25519.PublicKey), namespace: namespace,
		certificate: tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key},
	}, err
}

// config serves both ends of a connection.
func (c *credentials) config(protocols ...string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{c.certificate}, NextProtos: protocols,
		ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		InsecureSkipVerify: true, VerifyConnection: c.verify, //nolint:gosec // the key is checked in place of a chain
	}
}

var errStranger = errors.New("it is not of this fleet")

func (c *credentials) verify(state tls.ConnectionState) error {
	if len(state.PeerCertificates) == 0 || !c.public.Equal(state.PeerCertificates[0].PublicKey) {
		return fmt.Errorf("%w: it has another peer secret, or is not Larder", errStranger)
	}
	if theirs := state.PeerCertificates[0].Subject.CommonName; theirs != c.namespace {
		return fmt.Errorf("%w: its namespace is %.200q, not %q", errStranger, theirs, c.namespace)
	}
	return nil
}

// memberID returns who is at the other end of a verified connection.
func memberID(state *tls.ConnectionState) string {
	return state.PeerCertificates[0].Subject.SerialNumber
}
