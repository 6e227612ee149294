//go:build amd64 || arm64

package socket

import (
	"io"
	"testing"
)

func TestReadingAndWritingAllocateNothing(t *testing.T) {
	c, peer := pair(t, "tcp")
	go func() { _, _ = io.Copy(struct{ io.Writer }{peer}, struct{ io.Reader }{peer}) }()
	request, parts, echo := []byte("ping"), [][]byte{[]byte("ab"), nil, []byte("c")}, make([]byte, 4)
	expect := func(want string) {
		if n, err := io.ReadFull(c, echo[:len(want)]); string(echo[:n]) != want {
			t.Fatalf("read %q, %v; want %q", echo[:n], err, want)
		}
	}
	allocations := testing.AllocsPerRun(100, func() {
		c.WriteOnRead(request)
		expect("ping")
		must(t, c.WriteParts(parts))
		expect("abc")
	})
	if allocations != 0 {
		t.Errorf("%v allocations; want none", allocations)
	}
}
