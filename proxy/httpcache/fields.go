package httpcache

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
)

// appendRequestFields appends a request's fields, and reports whether they are all valid. It also
// returns the names without a value, by which net/http is told to add no field of its own.
func appendRequestFields(dst message.Header, header http.Header) (_ message.Header, valueless []string, valid bool) {
	ordered := false
	for name, values := range header {
		if !httpguts.ValidHeaderFieldName(name) {
			return dst, nil, false
		}
		if len(values) == 0 {
			valueless = append(valueless, name)
		}
		for _, value := range values {
			if !httpguts.ValidHeaderFieldValue(value) {
				return dst, nil, false
			}
			f := message.Field{Name: name, Value: message.Trim(value)}
			ordered = ordered || f.IsOverride()
			dst = append(dst, f)
		}
	}
	if ordered { // Such fields join the key in the order that they have.
		slices.SortStableFunc(dst, func(a, b message.Field) int { return strings.Compare(a.Name, b.Name) })
	}
	return dst, valueless, true
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

// responseFields returns the end-to-end fields of a response as net/http would send them: without
// invalid names, and with spaces for line breaks.
func responseFields(header http.Header) message.Header {
	fields := slices.DeleteFunc(message.FromHTTP(header), func(f message.Field) bool { return !httpguts.ValidHeaderFieldName(f.Name) })
	for i := range fields {
		fields[i].Value = message.Trim(lineBreaks.Replace(fields[i].Value))
	}
	return fields.EndToEnd(nil)
}

// addFields adds to dst the fields of a head, which may be the zero value, and of two headers. Each
// replaces what dst had under its name, unless that is a list to which several parties add.
//
// The fields lie in memory that the cache reuses, so their text is copied, all in one allocation.
func addFields(dst http.Header, head message.Head, header, extra message.Header) {
	var room [32]message.Field
	fields := room[:0]
	for f := range head.Fields {
		fields = append(fields, f)
	}
	fields = append(append(fields, header...), extra...)
	size, hadFields := 0, len(dst) > 0
	for _, f := range fields {
		size += len(f.Name) + len(f.Value)
		if hadFields && !f.IsAny("Set-Cookie", "Vary", "Link", "Cache-Status") {
			delete(dst, f.Name)
		}
	}
	var text strings.Builder
	text.Grow(size)
	own := func(s string) string {
		text.WriteString(s)
		return text.String()[text.Len()-len(s):]
	}
	values := make([]string, len(fields))
	for i, f := range fields {
		name := own(f.Name)
		values[i] = own(f.Value)
		if earlier := dst[name]; earlier != nil {
			dst[name] = append(slices.Clip(earlier), values[i])
		} else {
			dst[name] = values[i : i+1 : i+1]
		}
	}
}

// addReplyHeader adds a reply's fields to dst. It returns the reply's status, and the length of its
// content or message.Unknown.
func addReplyHeader(dst http.Header, reply *respond.Reply) (status int, length int64) {
	res := reply.Response
	if res == nil {
		addFields(dst, reply.Head, nil, reply.Extra)
		return reply.Head.Status(), reply.Content.Len()
	}
	addFields(dst, message.Head{}, res.Header, reply.Extra)
	if res.Length != message.Unknown && !message.Bodiless(res.Status) {
		dst["Content-Length"] = []string{strconv.FormatInt(res.Length, 10)}
	}
	return res.Status, res.Length
}
