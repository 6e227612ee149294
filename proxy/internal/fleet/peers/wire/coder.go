package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"
)

// A message is the byte Version and a group. A group is its length in four bytes, and its
// fields in order. Numbers are unsigned varints; texts and lists follow their length.
//
// A field that a group lacks is zero, and whatever follows the known ones is skipped. So a
// later release can append fields, and still run beside this one. Only a change that this
// one must not ignore needs a new version.
const (
	Version = 1
	MaxSize = 4 << 20
)

// ErrMalformed is the error for a message that breaks the format or its limits.
var ErrMalformed = errors.New("the peer's message is malformed")

type part[T any] interface {
	*T
	code(*coder)
}

// Encode returns a *Request or a *Reply as it is sent.
func Encode[T Request | Reply, P part[T]](message P) []byte {
	c := &coder{data: append(make([]byte, 0, 512), Version)}
	c.group(message.code)
	return c.data
}

// Decode is the inverse of Encode. Byte slices in the result are part of data.
func Decode[T Request | Reply, P part[T]](data []byte) (P, error) {
	switch {
	case len(data) < 1+groupHead || len(data) > MaxSize:
		return nil, ErrMalformed
	case data[0] != Version:
		return nil, fmt.Errorf("the peer speaks version %d, and this release version %d", data[0], Version)
	}
	message, c := P(new(T)), &coder{reads: true, data: data[1:]}
	c.group(message.code)
	if c.bad {
		return nil, ErrMalformed
	}
	return message, nil
}

// coder writes fields or reads them, so that one function describes a message both ways.
type coder struct {
	reads bool
	data  []byte // what has been written, or is still to be read
	bad   bool
}

func (c *coder) require(valid bool) {
	if !valid && c.reads {
		c.bad, c.data = true, nil
	}
}

func number[N ~uint8 | ~uint64 | int | int64 | time.Duration](c *coder, n *N) {
	if !c.reads {
		c.data = binary.AppendUvarint(c.data, uint64(*n))
	} else if len(c.data) > 0 {
		value, size := binary.Uvarint(c.data)
		*n, c.data = N(value), c.data[max(size, 0):]
		c.require(size > 0 && uint64(*n) == value)
	}
}

func (c *coder) flag(b *bool) {
	var n uint8
	if *b {
		n = 1
	}
	number(c, &n)
	if c.reads {
		*b = n != 0
	}
}

// take reads n bytes.
func (c *coder) take(n int) (b []byte) {
	c.require(n >= 0 && n <= len(c.data))
	if !c.bad && n > 0 {
		b, c.data = c.data[:n:n], c.data[n:]
	}
	return b
}

func (c *coder) bytes(b *[]byte) {
	n := len(*b)
	number(c, &n)
	if c.reads {
		*b = c.take(n)
	} else {
		c.data = append(slices.Grow(c.data, n+64), *b...)
	}
}

func (c *coder) text(texts ...*string) {
	for _, s := range texts {
		n := len(*s)
		number(c, &n)
		if c.reads {
			*s = string(c.take(n))
		} else {
			c.data = append(c.data, *s...)
		}
	}
}

const groupHead = 4

func (c *coder) group(fields func(*coder)) {
	if !c.reads {
		start := len(c.data)
		c.data = append(c.data, make([]byte, groupHead)...)
		fields(c)
		binary.BigEndian.PutUint32(c.data[start:], uint32(len(c.data)-start-groupHead))
		return
	}
	if len(c.data) == 0 {
		return
	}
	if head := c.take(groupHead); !c.bad {
		inner := coder{reads: true, data: c.take(int(binary.BigEndian.Uint32(head)))}
		fields(&inner)
		c.require(!inner.bad)
	}
}

func optional[T any, P part[T]](c *coder, p *P) {
	present := *p != nil
	c.flag(&present)
	if !present {
		return
	}
	if c.reads {
		*p = new(T)
	}
	c.group((*p).code)
}

func list[T any](c *coder, items *[]T, limit int, item func(*T)) {
	n := len(*items)
	number(c, &n)
	if c.reads {
		c.require(n >= 0 && n <= min(limit, len(c.data)))
		if c.bad || n == 0 {
			return
		}
		*items = make([]T, n)
	}
	for i := range *items {
		item(&(*items)[i])
	}
}
