package upstream

import (
	"crypto/tls"
	"errors"
	"net"
	"syscall"
	"time"
)

// Cause is a kind of failure that an operator can mend. Its name is part of /explain.
type Cause struct{ Name, Summary, Remedy string }

var (
	causeRefused = Cause{"connection-refused", "nothing listens at the address",
		"Start the application, or correct the upstream's address."}
	causeUnknownHost = Cause{"unknown-host", "the host name has no address",
		"Correct the upstream's host name, or look at DNS."}
	causeCertificate = Cause{"bad-certificate", "the upstream's certificate is not accepted",
		"Name its authority in LARDER_UPSTREAM_CA_FILE or its name in LARDER_UPSTREAM_SERVER_NAME or a named upstream's server_name, or renew it."}
	causeWantsTLS = Cause{"plain-http-to-tls-port", "the port expects TLS, and was sent plain HTTP",
		"Write the upstream's address with https://."}
	causeLacksTLS = Cause{"tls-to-plain-port", "the port does not speak TLS",
		"Write the upstream's address with http://, or name its TLS port."}
)

// Fault is an error whose cause is known.
type Fault struct {
	Cause
	Address string
	At      time.Time
	Err     error
}

func (f *Fault) Error() string { return f.Summary + ": " + f.Err.Error() }
func (f *Fault) Unwrap() error { return f.Err }

// Faults lists the latest fault of each address that has not worked since.
func (b *Backend) Faults() (faults []*Fault) {
	for _, a := range b.current.Load().addresses {
		if f := a.fault.Load(); f != nil {
			faults = append(faults, f)
		}
	}
	return faults
}

// blame records that the address has failed for a cause, and returns that as an error.
func (a *address) blame(cause Cause, err error) error {
	f := &Fault{cause, a.name, time.Now(), err}
	// The other causes fail a dial, which sets the address aside with a warning of its own.
	if was := a.fault.Swap(f); cause == causeWantsTLS && (was == nil || was.Cause != cause) {
		a.warn(f, "upstream address has the wrong scheme")
	}
	return f
}

// diagnoseDial adds the cause, if it is known, to an error in connecting.
func (a *address) diagnoseDial(err error) error {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	record, notTLS := errors.AsType[tls.RecordHeaderError](err)
	lookup, unresolved := errors.AsType[*net.DNSError](err)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ENOENT):
		return a.blame(causeRefused, err)
	case unresolved && lookup.IsNotFound:
		return a.blame(causeUnknownHost, err)
	case untrusted:
		return a.blame(causeCertificate, err)
	case notTLS && record.Conn != nil: // Conn is set only if the very first bytes were not TLS.
		return a.blame(causeLacksTLS, err)
	}
	return err
}

func (a *address) warn(err error, text string) {
	line := a.opts.Log.Warn().Str("address", a.name).Err(err)
	if f, known := errors.AsType[*Fault](err); known {
		line = line.Str("cause", f.Name).Str("remedy", f.Remedy)
	}
	line.Msg(text)
}
