package store

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// The sizes of body between which compressing is worth its cost.
const (
	minCompress = 256
	maxCompress = 16 << 20
)

// Compressible reports whether a response to be stored may be offered in codings.
func Compressible(res *message.Response) bool {
	if res.Status != 200 || res.Length != message.Unknown && !worthCompressing(res.Length) {
		return false
	}
	mediaType := res.Header.MediaType()
	text := strings.HasPrefix(mediaType, "text/") || slices.ContainsFunc(
		[]string{"json", "xml", "javascript", "yaml", "wasm", "font/ttf", "font/otf", "icon"},
		func(suffix string) bool { return strings.HasSuffix(mediaType, suffix) })
	return text && !res.Header.Has("Content-Encoding") && !res.Header.Has("Trailer") &&
		!res.Header.Lists("Cache-Control", "no-transform") && !res.Header.Lists("CDN-Cache-Control", "no-transform")
}

func worthCompressing(length int64) bool { return length >= minCompress && length <= maxCompress }

// TakesCodings reports whether a complete object is worth compressing. Compressible
// is set from the head alone, which may not state the length.
func (o *Object) TakesCodings() bool {
	return o.Compressible && worthCompressing(o.Body.Len()) && len(o.Trailer) == 0
}

// Encoded is an object's content in one coding. Form is nil if that coding does not
// make it smaller. A pin on the object covers its forms too.
type Encoded struct {
	Coding string
	Form   *Object
}

// Encoding returns the object's content in a coding, if that has been made.
func (o *Object) Encoding(coding string) (Encoded, bool) {
	for _, e := range o.Encoded {
		if e.Coding == coding {
			return e, true
		}
	}
	return Encoded{}, false
}

// Relabelled returns a new form with the same body, and the head that goes with the
// uncompressed response's. Its ETag is weak: the bytes differ, but the upstream can still
// validate it. It is never sent in ranges.
func (e Encoded) Relabelled(identity *message.Response) Encoded {
	if e.Form == nil {
		return e
	}
	res := *identity
	res.Header = res.Header.Without("Accept-Ranges", "Content-MD5", "Content-Digest", "Repr-Digest").With("Content-Encoding", e.Coding).WithWeakETag()
	res.Length = e.Form.Body.Len()
	e.Form = e.Form.Clone()
	e.Form.SetHead(&res)
	e.Form.Compact()
	return e
}

// AddEncoded returns content as the form of o in a coding, and keeps that with the stored response
// that o is a copy of, unless that has been replaced. The caller must release the form.
func (s *Store) AddEncoded(o *Object, coding string, content []byte) Encoded {
	e := Encoded{Coding: coding}
	if int64(len(content)) < o.Body.Len() {
		headless := &Object{Body: s.memory.Copy(content), Extra: plain}
		e = Encoded{coding, headless}.Relabelled(o.Head.Response())
		headless.Release()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if current := s.good.current(o); current != nil {
		with := current.Clone()
		defer with.Release()
		with.Encoded = append(slices.Clip(with.Encoded), Encoded{coding, e.Form.Pin()})
		s.insert(with, current)
	}
	return e
}
