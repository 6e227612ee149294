package ledger

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"slices"
)

// LogID names a log. Later logs have higher IDs, as far as their writers could tell.
type LogID uint64

// Mark names a record. The records of a log are numbered from 1.
type Mark struct {
	Log    LogID
	Number uint64
}

// Position is a set of records: in each log, those up to some number. The zero value
// is before all records.
type Position struct {
	past past
	ends []Mark // of the logs beyond the horizon, in order
}

// past stands for the logs up to a horizon, which are too old to be listed. Two replicas
// can still tell whether they have had the same records of them.
type past struct {
	horizon      LogID
	records, sum uint64
}

func (p *past) add(end Mark) {
	p.horizon = end.Log
	p.records += end.Number
	p.sum += Mix(Mix(uint64(end.Log)) + end.Number)
}

// Mix is the finaliser of SplitMix64. Releases must agree on it.
func Mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// pastUpTo returns the past as it would be with a horizon that is at least as late.
func (p Position) pastUpTo(horizon LogID) past {
	folded := p.past
	for _, end := range p.ends {
		if end.Log <= horizon {
			folded.add(end)
		}
	}
	folded.horizon = horizon
	return folded
}

func (p Position) end(id LogID) uint64 {
	i, found := slices.BinarySearchFunc(p.ends, id, func(m Mark, id LogID) int { return cmp.Compare(m.Log, id) })
	if found {
		return p.ends[i].Number
	}
	return 0
}

// Has reports whether a record is in the position, or too old to tell.
func (p Position) Has(m Mark) bool { return m.Log <= p.past.horizon || m.Number <= p.end(m.Log) }

// Covers reports whether the position Has every record that another lists.
func (p Position) Covers(other Position) bool {
	return !slices.ContainsFunc(other.ends, func(end Mark) bool { return !p.Has(end) })
}

// Meets reports whether two positions have a record in common, and so one history.
func (p Position) Meets(other Position) bool {
	return slices.ContainsFunc(other.ends, func(end Mark) bool { return p.end(end.Log) > 0 })
}

// Empty reports whether the position is before all records.
func (p Position) Empty() bool { return len(p.ends) == 0 && p.past.records == 0 }

// The text of a position is positionPrefix and, in base64, a run of unsigned varints: the
// horizon, the count and the sum of the past, and for each log the distance from the ID
// before it and its last number. It is stored with snapshots and on the disk.
const positionPrefix = "peers1:"

func (p Position) String() string {
	b := make([]byte, 0, 32+8*len(p.ends))
	for _, n := range [...]uint64{uint64(p.past.horizon), p.past.records, p.past.sum} {
		b = binary.AppendUvarint(b, n)
	}
	previous := p.past.horizon
	for _, end := range p.ends {
		b = binary.AppendUvarint(b, uint64(end.Log-previous))
		b = binary.AppendUvarint(b, end.Number)
		previous = end.Log
	}
	return positionPrefix + base64.RawURLEncoding.EncodeToString(b)
}

var errPosition = errors.New("not a position among the peers' purges")

// ParsePosition is the inverse of String. The empty text is the zero value, which it also
// returns with an error.
func ParsePosition(text string) (Position, error) {
	if text == "" {
		return Position{}, nil
	}
	n := len(positionPrefix)
	if len(text) < n || text[:n] != positionPrefix || len(text) > maxPositionText {
		return Position{}, errPosition
	}
	b, err := base64.RawURLEncoding.DecodeString(text[n:])
	bad := err != nil
	next := func() uint64 {
		value, size := binary.Uvarint(b)
		bad = bad || size <= 0
		b = b[max(size, 0):]
		return value
	}
	p := Position{past: past{LogID(next()), next(), next()}}
	for previous := p.past.horizon; len(b) > 0 && !bad; {
		end := Mark{previous + LogID(next()), next()}
		bad = bad || end.Log <= previous || end.Number == 0
		p.ends = append(p.ends, end)
		previous = end.Log
	}
	if bad {
		return Position{}, errPosition
	}
	return p, nil
}

// maxPositionText has room for some 20,000 logs.
const maxPositionText = 256 << 10
