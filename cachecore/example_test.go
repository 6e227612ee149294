package cachecore_test

import (
	"context"
	"fmt"
	"time"

	"github.com/larder-cache/larder/cachecore"
)

func Example() {
	c := cachecore.New(cachecore.Options[string, string]{MaxBytes: 1 << 20})

	key, page := "/index.html", "<h1>Hello</h1>"
	c.Set(key, page, int64(len(key)+len(page)+cachecore.EntryOverhead), time.Minute)

	fmt.Println(c.Get("/index.html"))
	_, ok := c.Get("/other.html")
	fmt.Println(ok)
	// Output:
	// <h1>Hello</h1> true
	// false
}

func ExampleCache_Load() {
	c := cachecore.New(cachecore.Options[int, string]{MaxBytes: 1 << 20, ErrorTTL: 5 * time.Second})
	fetch := func(context.Context) (string, int64, time.Duration, error) {
		fmt.Println("fetching")
		return "Ada", 3 + cachecore.EntryOverhead, time.Minute, nil
	}
	for range 2 {
		fmt.Println(c.Load(context.Background(), 1815, fetch))
	}
	// Output:
	// fetching
	// Ada <nil>
	// Ada <nil>
}
