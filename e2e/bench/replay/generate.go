package main

import (
	"math"
	"math/rand/v2"
	"slices"
)

const (
	generatedRequests = 400_000
	generatedKeys     = 50_000
)

// generated returns the default traces. They are the same on every run.
func generated() []trace {
	popular := newZipf(generatedKeys, 0.9)
	zipf := func(r *rand.Rand, _ uint64) uint64 { return popular.draw(r) }
	// The last quarter of every 40,000 requests is a run of keys never seen again.
	scan := func(r *rand.Rand, i uint64) uint64 {
		if i%40_000 >= 30_000 {
			return generatedKeys + i
		}
		return popular.draw(r)
	}
	// Every 50,000 requests, a new set of keys takes over.
	shifting := func(r *rand.Rand, i uint64) uint64 { return i/50_000*generatedKeys + popular.draw(r) }
	// New keys keep arriving, and a key's popularity falls with its age.
	recent := func(r *rand.Rand, i uint64) uint64 { return generatedKeys + i/8 - popular.draw(r) }
	return []trace{
		generate("zipf", zipf, webSize),
		generate("zipf-one-size", zipf, func(uint64) uint32 { return 4096 }),
		generate("scan", scan, webSize),
		generate("shifting", shifting, webSize),
		generate("recent", recent, webSize),
	}
}

func generate(name string, next func(r *rand.Rand, i uint64) uint64, size func(key uint64) uint32) trace {
	r := rand.New(rand.NewPCG(1, 2))
	requests := make([]request, generatedRequests)
	for i := range requests {
		key := next(r, uint64(i))
		requests[i] = request{key, size(key)}
	}
	return trace{name, requests}
}

// webSize is log-normal with a median of 4 KiB, and unrelated to popularity.
func webSize(key uint64) uint32 {
	spread := rand.New(rand.NewPCG(key, 3)).NormFloat64()
	return uint32(min(max(4096*math.Exp(1.3*spread), 64), 4<<20))
}

// zipf holds cumulative weights by rank. Unlike rand.Zipf it takes exponents
// below one, which are the usual ones for web traffic.
type zipf []float64

func newZipf(n int, exponent float64) zipf {
	z, sum := make(zipf, n), 0.0
	for i := range z {
		sum += math.Pow(float64(i+1), -exponent)
		z[i] = sum
	}
	return z
}

func (z zipf) draw(r *rand.Rand) uint64 {
	rank, _ := slices.BinarySearch(z, r.Float64()*z[len(z)-1])
	return uint64(rank)
}
