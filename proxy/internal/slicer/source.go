package slicer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// Sliceable reports whether the upstream can be asked for any part of the very body
// that a 200 or a 206 has.
func Sliceable(res *message.Response, now time.Time) bool {
	ranges := res.Status == http.StatusPartialContent || res.Status == http.StatusOK && res.Header.Lists("Accept-Ranges", "bytes")
	return ranges && rfc9111.StrongValidator(res.Header, now) != "" &&
		!message.IsEncoded(res.Header.Get("Content-Encoding")) && !res.Header.Has("Trailer")
}

// validatorOf returns the field that names the version of a Sliceable response. The text is
// that of the header or the head.
func validatorOf[H interface{ Get(name string) string }](h H) string {
	return cmp.Or(h.Get("ETag"), h.Get("Last-Modified"))
}

// SameVersion reports whether a stored head and a header, both Sliceable, name the same bytes.
func SameVersion(head message.Head, h message.Header) bool {
	return validatorOf(head) == validatorOf(h)
}

// source is a range of a file's body as the upstream sends it, in as many responses as
// that takes. It yields no byte of another version.
type source struct {
	file        *file
	ctx         context.Context //nolint:containedctx // one context serves all of the responses
	cancel      func()
	stalled     *time.Timer
	fetch       Getter // nil if there is only the response that was adopted
	offset, end int64  // what is still to be read
	// acceptsWhole means that reading the body from its start is better than giving up: a client
	// has had its header, or wants the start.
	acceptsWhole bool

	content    message.Body // of the current response, or nil
	contentEnd int64
	whole      bool // the upstream has answered with the whole body
}

// maxAddresses is how many of the upstream's addresses are asked for a version before it
// is taken to be gone. Servers often give one file different ETags.
const maxAddresses = 3

// connect gets the response that goes on at the offset.
func (s *source) connect() error {
	err := s.askEachAddress(message.Header{
		{Name: "Range", Value: fmt.Sprintf("bytes=%d-%d", s.offset, s.end-1)}, {Name: "If-Range", Value: s.file.validator},
	})
	if errors.Is(err, ErrRefused) && s.acceptsWhole {
		err = s.askEachAddress(nil)
		if errors.Is(err, ErrRefused) { // Revalidating the head spares the next client a broken download.
			s.file.stored.MarkStale()
		}
	}
	if errors.Is(err, ErrChanged) {
		s.file.noteChange()
	}
	return err
}

func (s *source) askEachAddress(fields message.Header) (err error) {
	f := s.file
	fields = append(fields, message.Field{Name: "Accept-Encoding", Value: "identity"})
	f.mu.Lock()
	first := max(f.address, 1)
	f.mu.Unlock()
	for address := first; address < first+maxAddresses; address++ {
		res, fetchErr := s.fetch(s.ctx, fields, address)
		if fetchErr != nil {
			return cmp.Or(err, fetchErr)
		}
		var part rfc9111.Span
		part, err = s.partIn(res)
		if err == nil {
			f.update(func() { f.address = res.Address })
			s.content, s.contentEnd, s.whole = res.Body, part.End(), res.Status == http.StatusOK
			wanted := s.offset
			s.offset = part.Start
			return s.skipTo(wanted)
		}
		res.Close()
		if !errors.Is(err, ErrChanged) {
			break
		}
	}
	return err
}

// partIn returns the part of the body that a response has, if that holds the offset.
func (s *source) partIn(res *message.Response) (part rfc9111.Span, err error) {
	size, ok := res.Length, true
	switch status := res.Status; {
	case status == http.StatusOK:
		part.Length = s.file.Length
	case status == http.StatusPartialContent:
		part, size, ok = rfc9111.ContentRange(res.Header)
	case status >= http.StatusInternalServerError || status == http.StatusTooManyRequests:
		return part, ErrFailed
	case status == http.StatusNotFound || status == http.StatusGone || status == http.StatusRequestedRangeNotSatisfiable:
		return part, ErrChanged
	default:
		return part, ErrRefused
	}
	switch {
	case !ok || message.IsEncoded(res.Header.Get("Content-Encoding")):
		return part, ErrRefused
	case !s.file.namedBy(res) || size != message.Unknown && size != s.file.Length:
		return part, ErrChanged
	case res.Body == nil || res.Length != message.Unknown && res.Length != part.Length || s.offset < part.Start || s.offset >= part.End():
		return part, ErrRefused
	}
	return part, nil
}

// namedBy reports whether a response has the file's validator. A 206 may leave out a date
// that If-Range has confirmed (RFC 9110 section 15.3.7).
func (f *file) namedBy(res *message.Response) bool {
	validator := validatorOf(res.Header)
	return validator == f.validator || validator == "" && res.Status == http.StatusPartialContent && f.head.Head.Get("ETag") == ""
}

func (s *source) skipTo(offset int64) error {
	_, err := io.CopyN(io.Discard, s, offset-s.offset)
	return err
}

// Read never returns io.EOF: its callers know how much there is.
func (s *source) Read(p []byte) (n int, err error) {
	if s.offset == s.contentEnd { // the upstream has sent less than it was asked for
		s.closeContent()
		s.acceptsWhole = true
		if err := s.connect(); err != nil {
			return 0, err
		}
	}
	if s.stalled == nil {
		s.stalled = time.AfterFunc(s.file.Timeout, s.cancel)
	}
	s.stalled.Reset(s.file.Timeout)
	n, err = s.content.Read(p[:min(int64(len(p)), s.contentEnd-s.offset)])
	s.stalled.Stop()
	s.offset += int64(n)
	switch {
	case s.offset == s.contentEnd:
		err = nil
	case errors.Is(err, io.EOF):
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (s *source) closeContent() {
	if s.content != nil {
		_ = s.content.Close()
	}
}
