package config

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// readText reads a file that a person wrote: UTF-8, or UTF-16 with a byte-order
// mark, which is dropped.
func readText(path string, limit Size) (string, error) {
	f, err := os.Open(path) //nolint:gosec // the operator names it
	if err != nil {
		return "", err
	}
	defer f.Close() //nolint:errcheck // only read
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(f, unicode.BOMOverride(transform.Nop)), int64(limit)+1))
	if len(text) > int(limit) {
		return "", fmt.Errorf("%s is larger than %s", path, limit)
	}
	return string(text), err
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
