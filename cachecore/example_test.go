package cachecore_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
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

// A loading cache calls the loader once for a key, however many callers ask at once.
func ExampleCache_Load() {
	users := cachecore.New(cachecore.Options[int, string]{MaxBytes: 1 << 20})
	var queries atomic.Int64
	user := func(ctx context.Context, id int) (string, error) {
		return users.Load(ctx, id, func(context.Context) (string, int64, time.Duration, error) {
			queries.Add(1)
			name := fmt.Sprint("user ", id) // A real loader would query a database, with a timeout.
			return name, int64(len(name) + cachecore.EntryOverhead), time.Minute, nil
		})
	}

	var callers sync.WaitGroup
	for range 3 {
		callers.Go(func() { fmt.Println(user(context.Background(), 1815)) })
	}
	callers.Wait()
	fmt.Println("queries:", queries.Load())
	// Output:
	// user 1815 <nil>
	// user 1815 <nil>
	// user 1815 <nil>
	// queries: 1
}

// With ErrorTTL, a source that fails is not asked again by every caller.
func ExampleCache_Load_errors() {
	now := time.Now()
	users := cachecore.New(cachecore.Options[int, string]{
		MaxBytes: 1 << 20,
		ErrorTTL: 5 * time.Second,
		Now:      func() time.Time { return now },
	})
	query := func(context.Context) (string, int64, time.Duration, error) {
		fmt.Println("querying")
		return "", 0, 0, errors.New("the database is down")
	}

	for range 3 {
		_, err := users.Load(context.Background(), 1815, query)
		fmt.Println(err)
		now = now.Add(3 * time.Second)
	}
	// Output:
	// querying
	// the database is down
	// the database is down
	// querying
	// the database is down
}

// A loader whose values carry their own expiry needs StrictTTL. A value that has
// expired by the time it arrives then goes to those who waited, and is not stored.
func ExampleCache_Load_expiry() {
	tokens := cachecore.New(cachecore.Options[string, string]{MaxBytes: 1 << 20, StrictTTL: true})
	expiries := []time.Time{time.Now().Add(-time.Second), time.Now().Add(time.Hour)}
	issued := 0
	issue := func(context.Context) (string, int64, time.Duration, error) {
		expiry := expiries[issued]
		issued++
		token := fmt.Sprint("token ", issued)
		return token, int64(len(token) + cachecore.EntryOverhead), time.Until(expiry), nil
	}

	for range 3 {
		fmt.Println(tokens.Load(context.Background(), "billing", issue))
	}
	// Output:
	// token 1 <nil>
	// token 2 <nil>
	// token 2 <nil>
}

// After a change at the source, Delete makes the next caller load again. It also
// keeps a load that is running from storing what it read before the change.
func ExampleCache_Delete() {
	users := cachecore.New(cachecore.Options[int, string]{MaxBytes: 1 << 20})
	name := "Ada Byron"
	query := func(context.Context) (string, int64, time.Duration, error) {
		return name, int64(len(name) + cachecore.EntryOverhead), time.Hour, nil
	}

	fmt.Println(users.Load(context.Background(), 1815, query))
	name = "Ada Lovelace"
	users.Delete(1815)
	fmt.Println(users.Load(context.Background(), 1815, query))
	// Output:
	// Ada Byron <nil>
	// Ada Lovelace <nil>
}
