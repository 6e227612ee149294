package message

import (
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestHeadGivesBackWhatItWasMadeFrom(t *testing.T) {
	for _, res := range []*Response{
		{Status: 204, Phrase: "No Content", Header: Header{}, Length: Unknown},
		{Status: 599, Header: Header{{"a", ""}, {"B", "x: y"}}, Length: 0},
		{Status: 200, Phrase: "Fine: yes", Header: Header{{strings.Repeat("n", 200), strings.Repeat("v", 70_000)}, {"ETag", `"a"`}}, Length: 12},
	} {
		head := NewHead(res)
		if got := head.Response(); !reflect.DeepEqual(got, res) || head.Text() != string(res.AppendHead(nil)) {
			t.Errorf("%.80q came back as %.80v", head.Text(), got)
		}
		parsed, err := ParseHead(head.Text())
		if err != nil || !slices.Equal(slices.Collect(head.Fields), parsed.Header) || head.Get("etag") != res.Header.Get("ETag") {
			t.Errorf("the fields of %.80q differ from those that parsing finds: %v", head.Text(), err)
		}
	}
}

func TestReadingAHeadAllocatesNothing(t *testing.T) {
	head := NewHead(&Response{Status: 200, Header: Header{{"A", "b"}}, Length: 1})
	var length string
	if n := testing.AllocsPerRun(10, func() { length = head.Get("Content-Length") }); n != 0 || length != "1" {
		t.Errorf("found %q with %v allocations", length, n)
	}
	if none := (Head{}); none.Text() != "" || none.Get("A") != "" {
		t.Error("the zero Head has text")
	}
}
