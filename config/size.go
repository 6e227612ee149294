package config

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes, written as 512Mi, 512MiB, 512MB or 1.5g. As in
// Kubernetes, a unit with an i is binary and one without is decimal.
type Size int64

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error {
	if slices.Contains(text, '%') {
		return errors.New("must be a size with a unit, not a percentage")
	}
	n, err := humanize.ParseBytes(string(text))
	// humanize drops commas, and would read 1,5g as 15g.
	if err != nil || slices.Contains(text, ',') || n > math.MaxInt64/4 {
		return errors.New("not a size")
	}
	if n == 0 {
		return errors.New("must be more than zero")
	}
	*s = Size(n)
	return nil
}

type sizeUnit struct {
	name string
	size Size
}

var (
	binaryUnits = []sizeUnit{{"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10}}
	allUnits    = []sizeUnit{{"GiB", 1 << 30}, {"GB", 1e9}, {"MiB", 1 << 20}, {"MB", 1e6}, {"KiB", 1 << 10}, {"kB", 1e3}}
)

func (s Size) String() string { return s.inUnits(allUnits) }

// inUnits writes the size in the first unit that leaves no fraction, or else in bytes.
func (s Size) inUnits(units []sizeUnit) string {
	for _, unit := range units {
		if s >= unit.size && s%unit.size == 0 {
			return fmt.Sprintf("%d%s", s/unit.size, unit.name)
		}
	}
	return strconv.FormatInt(int64(s), 10)
}
