package tracing

import (
	"slices"
	"strings"

	"github.com/rs/zerolog"
	"go.opentelemetry.io/contrib/propagators/autoprop"
	"go.opentelemetry.io/otel/propagation"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// newPropagator returns the propagator for the names in OTEL_PROPAGATORS.
func newPropagator(names []string, log zerolog.Logger) propagation.TextMapPropagator {
	if len(names) == 0 {
		return propagation.TraceContext{}
	}
	// Larder neither reads baggage nor adds any, so that field passes as it was sent.
	names = slices.DeleteFunc(names, func(name string) bool { return name == "baggage" })
	propagator, err := autoprop.TextMapPropagator(names...)
	if err != nil {
		log.Warn().Err(err).Msg("ignoring part of OTEL_PROPAGATORS")
	}
	if propagator == nil {
		return propagation.TraceContext{}
	}
	return propagator
}

// carrier lets a propagator read and write a header.
type carrier struct{ header *message.Header }

func (c carrier) Get(name string) string { return strings.Clone(c.header.Joined(name)) }
func (carrier) Keys() []string           { return nil }

func (c carrier) Set(name, value string) {
	// B3's propagator would leave the parent of the caller's span beside Larder's span.
	if name == "x-b3-spanid" {
		*c.header = c.header.Without("X-B3-ParentSpanId")
	}
	*c.header = c.header.With(name, value)
}
