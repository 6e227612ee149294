package respond

import (
	"errors"
	"io"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
)

var described = []string{`ETag: "v1"`, "Cache-Control: max-age=60", "Content-Type: a/b", "Content-MD5: x"}

const wholeHeader = `ETag: "v1" | Cache-Control: max-age=60 | Content-Type: a/b | Content-MD5: x`

// arriving returns a response that states the alphabet's length, whatever its content.
func arriving(status int, content string) *message.Response {
	return &message.Response{Status: status, Header: header(described...), Length: 26, Body: message.Bytes([]byte(content), nil)}
}

func TestValidatorsAndRanges(t *testing.T) {
	const partHeader = `ETag: "v1" | Cache-Control: max-age=60 | Content-Type: a/b | Content-Range: bytes `
	c := newCache(t, 8)
	o := c.object(alphabet, described...)
	for _, row := range []struct {
		fields          []string
		status          int
		header, content string
	}{
		{[]string{`If-None-Match: W/"v1"`}, 304, `ETag: "v1" | Cache-Control: max-age=60`, ""},
		{[]string{`If-None-Match: "v1"`, "Range: bytes=0-1"}, 304, `ETag: "v1" | Cache-Control: max-age=60`, ""},
		{[]string{`If-None-Match: "v0"`}, 200, wholeHeader, alphabet},
		{[]string{`If-Match: "v0"`}, 412, `ETag: "v1"`, ""},
		{[]string{"Range: bytes=26-"}, 416, `ETag: "v1" | Content-Range: bytes */26`, ""},
		{[]string{"Range: bytes=0-0"}, 206, partHeader + "0-0/26", "a"},
		{[]string{"Range: bytes=6-17", `If-Range: "v1"`}, 206, partHeader + "6-17/26", "ghijklmnopqr"},
		{[]string{"Range: bytes=23-99"}, 206, partHeader + "23-25/26", "xyz"},
		{[]string{"Range: bytes=6-17", `If-Range: "v0"`}, 200, wholeHeader, alphabet},
	} {
		for form, result := range map[string]engine.Result{"complete": hit(o), "arriving": {Response: arriving(200, alphabet)}} {
			got, length := c.answer(newPlan("GET", row.fields...), result), int64(len(row.content))
			if got.status != row.status || text(got.header) != row.header || got.content.String() != row.content || got.err != nil {
				t.Errorf("%s, %q: got %d, %s, %q, %v", form, row.fields, got.status, text(got.header), &got.content, got.err)
			}
			if got.length != length || got.delivery != (Delivery{row.status, length}) {
				t.Errorf("%s, %q: length %d, reported as %+v; want %d", form, row.fields, got.length, got.delivery, length)
			}
		}
	}
}

func TestFinalAndUnsuccessfulResponsesAreNotCut(t *testing.T) {
	c := newCache(t, 8)
	for _, field := range []string{`If-None-Match: "v1"`, `If-Match: "v0"`, "Range: bytes=0-1"} {
		for status, final := range map[int]bool{200: true, 404: false} {
			got := c.answer(newPlan("GET", field), engine.Result{Response: arriving(status, alphabet), Final: final})
			if got.delivery != (Delivery{status, 26}) || text(got.header) != wholeHeader || got.content.String() != alphabet {
				t.Errorf("%s, %d: got %+v, %s, %q", field, status, got.delivery, text(got.header), &got.content)
			}
		}
	}
}

func TestHeadIgnoresARange(t *testing.T) {
	c := newCache(t, 8)
	if got := c.answer(newPlan("HEAD", "Range: bytes=0-1"), hit(c.object(alphabet))); got.delivery != (Delivery{Status: 200}) || got.length != 26 {
		t.Errorf("got %+v with length %d; want 200 and 26", got.delivery, got.length)
	}
}

func TestABodyThatEndsBeforeItsRangeIsAnError(t *testing.T) {
	got := newCache(t, 8).answer(newPlan("GET", "Range: bytes=10-"), engine.Result{Response: arriving(200, "abc")})
	if got.delivery != (Delivery{Status: 206}) || !errors.Is(got.err, io.ErrUnexpectedEOF) {
		t.Errorf("got %+v, %v; want no content and ErrUnexpectedEOF", got.delivery, got.err)
	}
}
