package main

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

type trace struct {
	name     string
	requests []request
}

type request struct {
	key  uint64
	size uint32
}

// distinct returns the number of keys and the sum of their first sizes.
func (t trace) distinct() (keys, bytes int64) {
	seen := make(map[uint64]bool)
	for _, r := range t.requests {
		if !seen[r.key] {
			seen[r.key] = true
			bytes += int64(r.size)
		}
	}
	return int64(len(seen)), bytes
}

var traceExtensions = []string{"", ".txt", ".trace", ".gz"}

// readDir reads the traces in dir, and skips files with other extensions.
func readDir(dir string) ([]trace, error) {
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var traces []trace
	for _, f := range files {
		if f.IsDir() || !slices.Contains(traceExtensions, filepath.Ext(f.Name())) {
			continue
		}
		requests, err := readFile(filepath.Join(dir, f.Name()))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.Name(), err)
		}
		name := strings.TrimSuffix(f.Name(), ".gz")
		traces = append(traces, trace{strings.TrimSuffix(name, filepath.Ext(name)), requests})
	}
	if len(traces) == 0 {
		return nil, fmt.Errorf("%s holds no file named *.txt, *.trace, *.gz or with no extension", dir)
	}
	return traces, nil
}

func readFile(path string) ([]request, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if filepath.Ext(path) != ".gz" {
		return parse(f)
	}
	unzipped, err := gzip.NewReader(f)
	if err != nil {
		return nil, err
	}
	return parse(unzipped)
}

// parse reads "KEY SIZE" lines. A key is any word; a size of zero counts as one.
func parse(r io.Reader) ([]request, error) {
	var requests []request
	ids := make(map[string]uint64)
	lines := bufio.NewScanner(r)
	for n := 1; lines.Scan(); n++ {
		fields := strings.Fields(lines.Text())
		if len(fields) == 0 {
			continue
		}
		size, err := strconv.ParseUint(fields[len(fields)-1], 10, 32)
		if err != nil || len(fields) != 2 {
			return nil, fmt.Errorf("line %d: want KEY SIZE with a size under 4 GiB, got %q", n, lines.Text())
		}
		id, ok := ids[fields[0]]
		if !ok {
			id = uint64(len(ids))
			ids[fields[0]] = id
		}
		requests = append(requests, request{id, max(uint32(size), 1)})
	}
	if lines.Err() == nil && len(requests) == 0 {
		return nil, errors.New("no requests")
	}
	return requests, lines.Err()
}
