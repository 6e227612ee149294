package redis_test

import (
	"log"
	"log/slog"
	"net/http"
	"os"

	"github.com/larder-cache/larder/proxy/httpcache"
	"github.com/larder-cache/larder/proxy/httpcache/redis"
)

// Every copy of this program has the same Redis and namespace, so the API gets one request for the
// rates between them all, for as long as its answer is fresh.
func Example() {
	c, err := httpcache.New(httpcache.Options{
		Fleet: redis.New(redis.Options{
			Namespace: "shop", Addresses: []string{"redis.example:6379"}, Password: os.Getenv("REDIS_PASSWORD"),
		}),
		Logger: slog.Default(), // says when Redis cannot be reached
	})
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	client := &http.Client{Transport: c.NamedTransport("rates", nil)}
	res, err := client.Get("https://api.example/rates")
	if err != nil {
		log.Panic(err)
	}
	defer res.Body.Close()
	log.Println(res.Header.Get("Cache-Status"))
}
