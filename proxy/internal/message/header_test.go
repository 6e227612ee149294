package message

import (
	"bufio"
	"math/big"
	"net/http"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
)

func TestParseHead(t *testing.T) {
	for head, want := range map[string]string{ // empty: refused
		"HTTP/1.1 200 Fine\r\nb:  1 \r\nA:\r\nb:2\r\n\r\nC: 3": "HTTP/1.1 200 Fine\r\nb: 1\r\nA: \r\nb: 2\r\n",
		"HTTP/1.0 404\nA : 1\n\t2\n \n 3\nB:\n 4\n\n":          "HTTP/1.1 404 Not Found\r\nA: 1 2 3\r\nB: 4\r\n",

		"HTTP/2 200 OK\r\n": "", "HTTP/1.1 099 OK\r\n": "", "HTTP/1.1 2000\r\n": "", "HTTP/1.1 +20\r\n": "",
		"HTTP/1.1 200 O\rK\r\n": "", "HTTP/1.1 200\r\n A: 1\r\n": "", "HTTP/1.1 200\r\nA\r\n": "",
		"HTTP/1.1 200\r\n: 1\r\n": "", "HTTP/1.1 200\r\nA B: 1\r\n": "", "HTTP/1.1 200\r\nA: 1\r2\r\n": "",
		"HTTP/1.1 200\r\nA: 1\r\n \x00\r\n": "",
	} {
		res, err := ParseHead(head)
		if got := string(res.AppendHead(nil)); (err != nil) != (want == "") || err == nil && got != want {
			t.Errorf("%q: got %q, %v; want %q", head, got, err, want)
		}
	}
}

func TestList(t *testing.T) {
	for value, want := range map[string][]string{
		" a ,, b,":     {"a", "b", "z"},
		`a="1,\",2",b`: {`a="1,\",2"`, "b", "z"},
		`a="1, b`:      {`a="1`, "b", "z"},
	} {
		h := Header{{"L", value}, {"M", "m"}, {"l", "z"}}
		if got := slices.Collect(h.List("L")); !slices.Equal(got, want) || h.Joined("L") != value+", z" {
			t.Errorf("%q: got %q, joined %q; want %q", value, got, h.Joined("L"), want)
		}
	}
}

func TestEndToEnd(t *testing.T) {
	h, _ := ParseHeader("connection: a, PINNED\nA: 1\nPinned: 1\nKeep-Alive: 1\nte: 1\nTransfer-Encoding: 1\nUpgrade: 1\n" +
		"Content-Length: 1\nProxy-Connection: 1\nProxy-Authorization: 1\nProxy-Authenticate: 1\nCookie: 1\n")
	if got, want := h.EndToEnd(func(f Field) bool { return f.Is("Pinned") }), (Header{{"Pinned", "1"}, {"Cookie", "1"}}); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestManyLinesCostLinearMemory(t *testing.T) {
	block := "A: 1\n" + strings.Repeat(" x\n", 5000) + strings.Repeat("B: xxxxxxxx\n", 2000)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	h, err := ParseHeader(block)
	joined := h.Joined("B")
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; err != nil || used > uint64(50*len(block)) {
		t.Errorf("%d bytes allocated for a header of %d and a list of %d; error %v", used, len(block), len(joined), err)
	}
}

func TestCloneOutlivesTheBuffer(t *testing.T) {
	buf := []byte("text")
	s := Borrow(buf)
	req := Request{Method: s, Host: s, Target: s, Upgrade: s, Header: Header{{s, s}}}
	lent := req.Header
	req = *req.Clone()
	clear(buf)
	clear(lent)
	if want := (Request{Method: "text", Host: "text", Target: "text", Upgrade: "text", Header: Header{{"text", "text"}}}); !reflect.DeepEqual(req, want) {
		t.Errorf("got %+v", req)
	}
}

func FuzzHead(f *testing.F) {
	f.Add("HTTP/1.1 200 OK\r\nA: 1\r\n 2\r\nb:\r\nA: \"x,\r\n\r\n")
	f.Add("HTTP/1.0 304\nEtag : x\n\n")
	f.Fuzz(func(t *testing.T, head string) {
		res, err := ParseHead(head)
		if err != nil {
			return
		}
		wire := string(res.AppendHead(nil)) + "\r\n"
		again, err := ParseHead(wire)
		if err != nil || again.Status != res.Status || !slices.Equal(again.Header, res.Header) {
			t.Fatalf("%q reads back as %+v, %v", wire, again, err)
		}
		// What Larder sends on must mean the same to another parser.
		res.Header = res.Header.EndToEnd(nil).Without("Pragma") // net/http expands that one
		wire = string(res.AppendHead(nil)) + "\r\n"
		want := http.Header{}
		res.Header.AddTo(want)
		std, err := http.ReadResponse(bufio.NewReader(strings.NewReader(wire)), nil)
		if err != nil || std.StatusCode != res.Status || !reflect.DeepEqual(std.Header, want) {
			t.Errorf("net/http reads %q as %+v, %v", wire, std, err)
		}
	})
}

func FuzzList(f *testing.F) {
	f.Add(`a, b="1,\"2", ,c="`)
	f.Fuzz(func(t *testing.T, value string) {
		members := slices.Collect(Header{{"L", value}}.List("L"))
		squeeze := strings.NewReplacer(",", "", " ", "", "\t", "").Replace
		if squeeze(strings.Join(members, "")) != squeeze(value) || slices.Contains(members, "") {
			t.Errorf("%q has the members %q", value, members)
		}
		for _, member := range members {
			if member != Trim(member) || strings.Contains(member, ",") && !strings.Contains(member, `"`) {
				t.Errorf("%q has the member %q", value, member)
			}
		}
	})
}

func FuzzDigits(f *testing.F) {
	for _, seed := range []string{"", "007", "+1", "9223372036854775807", "9223372036854775808", "99999999999999999999x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		want, valid := new(big.Int).SetString(s, 10)
		valid = valid && !strings.ContainsAny(s, "+-")
		if valid && !want.IsInt64() {
			want.SetInt64(1<<63 - 1)
		}
		if got, ok := ParseDigits(s); ok != valid || ok && got != want.Int64() {
			t.Errorf("%q: got %d, %v", s, got, ok)
		}
	})
}
