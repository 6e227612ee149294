package message

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

// decode returns the body at the start of wire, and what it left unread.
func decode(wire string, length int64) (body, rest string, trailer Header, err error) {
	src := bufio.NewReaderSize(iotest.HalfReader(strings.NewReader(wire)), 256)
	d := NewDecoder(src, length)
	content, err := io.ReadAll(&d)
	unread, _ := io.ReadAll(src)
	return string(content), string(unread), d.Trailer(), err
}

func TestDecoder(t *testing.T) {
	const broken = "(broken)"
	for _, c := range []struct {
		wire       string
		length     int64
		body, rest string
	}{
		{"abcNEXT", 3, "abc", "NEXT"},
		{"abc", UntilClose, "abc", ""},
		{"2;x=y\r\nab\r\n1\r\nc\r\n0\r\nA: 1\r\n\r\nNEXT", Chunked, "abc", "NEXT"},
		{"ab", 3, broken, ""},
		{"1\r\na\r\n", Chunked, broken, ""},
		{"1\r\na\r\n0\r\n", Chunked, broken, ""},
		{"1\r\nab\r\n0\r\n\r\n", Chunked, broken, ""},
		{"1\na\r\n0\r\n\r\n", Chunked, broken, ""},
		{"-1\r\n\r\n", Chunked, broken, ""},
		{"10000000000000001\r\na\r\n0\r\n\r\n", Chunked, broken, ""},
		{"0\r\nGET / HTTP/1.1\r\n\r\n", Chunked, broken, ""},
		{"0\r\nA: " + strings.Repeat("x", 2*maxTrailer) + "\r\n\r\n", Chunked, broken, ""},
	} {
		body, rest, _, err := decode(c.wire, c.length)
		if (err != nil) != (c.body == broken) || err == nil && (body != c.body || rest != c.rest) {
			t.Errorf("%.60q: got %q, then %.60q, %v", c.wire, body, rest, err)
		}
	}
}

func TestCopyLeavesAFailedBodyWithoutItsEnd(t *testing.T) {
	failing := io.NopCloser(io.MultiReader(strings.NewReader("abc"), iotest.ErrReader(io.ErrUnexpectedEOF)))
	var wire bytes.Buffer
	n, err := Copy(&wire, []byte("head"), HTTPBody(failing, &http.Header{}), true)
	if _, ok := errors.AsType[ReadError](err); !ok || n != 3 || wire.String() != "head3\r\nabc\r\n" {
		t.Errorf("wrote %q, returned %d, %v", &wire, n, err)
	}
}

func FuzzDecoderAgreesWithNetHTTP(f *testing.F) {
	f.Add("3\r\nabc\r\n0\r\n\r\nNEXT")
	f.Add("1;a\r\nb\r\n0\r\nA: 1\r\n\r\n")
	f.Fuzz(func(t *testing.T, wire string) {
		src := bufio.NewReader(strings.NewReader("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + wire))
		std, err := http.ReadResponse(src, nil)
		if err != nil {
			t.Fatal(err)
		}
		want, stdErr := io.ReadAll(std.Body)
		wantRest, _ := io.ReadAll(src)
		body, rest, _, err := decode(wire, Chunked)
		if err == nil && (body != string(want) || stdErr == nil && rest != string(wantRest)) {
			t.Errorf("got %q then %q; net/http has %q then %q, %v", body, rest, want, wantRest, stdErr)
		}
	})
}

func FuzzBodyRoundTrip(f *testing.F) {
	f.Add("abc", uint8(1), uint16(4), true)
	f.Add(strings.Repeat("x", 500), uint8(200), uint16(9), false)
	f.Add(strings.Repeat("x", 500), uint8(200), uint16(20000), true)
	f.Fuzz(func(t *testing.T, piece string, times uint8, headSize uint16, chunked bool) {
		content, head := strings.Repeat(piece, int(times)), strings.Repeat("h", int(headSize))
		length, trailer := int64(len(content)), Header(nil)
		if chunked {
			length, trailer = Chunked, Header{{"Sum", "1"}}
		}
		var out bytes.Buffer
		n, err := Copy(&out, []byte(head), Bytes([]byte(content), trailer), chunked)
		wire, hasHead := strings.CutPrefix(out.String(), head)
		if err != nil || n != int64(len(content)) || !hasHead {
			t.Fatalf("Copy = %d, %v; head sent: %v", n, err, hasHead)
		}
		body, rest, gotTrailer, err := decode(wire+"NEXT", length)
		if err != nil || body != content || rest != "NEXT" || !slices.Equal(gotTrailer, trailer) {
			t.Errorf("got %d of %d bytes, then %q, %v, %v", len(body), len(content), rest, gotTrailer, err)
		}
		if cut := len(wire) - 1 - int(headSize)%max(len(wire), 1); cut >= 0 {
			if _, _, _, err := decode(wire[:cut], length); err == nil {
				t.Errorf("%d of %d bytes passed for a whole body", cut, len(wire))
			}
		}
	})
}
