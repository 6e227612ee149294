// Package stack spares a new goroutine the cost of growing its stack in steps.
package stack

// Grow makes room for the path of a request. The runtime would otherwise copy the stack
// twice, deep in that path, where it has many frames to adjust.
//
//go:noinline
func Grow() byte {
	var frame [5 << 10]byte
	return frame[index]
}

// GrowForFill is Grow for a fill, whose path down to an eviction does not fit in 8 KiB.
//
//go:noinline
func GrowForFill() byte {
	var frame [8 << 10]byte
	return frame[index]
}

// index is a variable so that the compiler keeps the frame.
var index int
