package demo

import (
	"context"
	"errors"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
)

func TestCommandsReachEachKindOfListener(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	for addr, want := range map[net.Addr]string{
		&net.TCPAddr{IP: net.IPv6unspecified, Port: 80}: "curl -i http://127.0.0.1:80/slow",
		&net.TCPAddr{IP: net.IPv6loopback, Port: 80}:    "curl -i 'http://[::1]:80/slow'",
		&net.UnixAddr{Net: "unix", Name: "/run/a.sock"}: "curl --unix-socket /run/a.sock -i http://localhost/slow",
		&net.UnixAddr{Net: "unix", Name: "a b"}:         "curl --unix-socket '" + dir + "/a b' -i http://localhost/slow",
		&net.UnixAddr{Net: "unix", Name: "@a"}:          "curl --abstract-unix-socket a -i http://localhost/slow",
	} {
		if got := sitePort(addr).curl("/slow", "-i"); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestTokenIsLeftForTheShellToFetch(t *testing.T) {
	for settings, want := range map[config.Admin]string{
		{}:                                    "curl http://127.0.0.1:90/stats",
		{Token: "hunter2"}:                    `curl -H "Authorization: Bearer $LARDER_ADMIN_TOKEN" http://127.0.0.1:90/stats`,
		{Token: "hunter2", TokenFile: "/a b"}: `curl -H "Authorization: Bearer $(cat '/a b')" http://127.0.0.1:90/stats`,
	} {
		if got := adminPort(&net.TCPAddr{IP: net.IPv4zero, Port: 90}, &config.Config{Admin: settings}).curl("/stats"); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestBackgroundTrafficReachesASocket(t *testing.T) {
	t.Chdir(t.TempDir()) // The whole path may be too long for a socket.
	listener, err := net.Listen("unix", "socket")
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithTimeout(t.Context(), 10*time.Second)
	defer stop()
	server := &http.Server{Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) { stop() })}
	defer server.Close()
	go func() { _ = server.Serve(listener) }()
	browse(ctx, listener.Addr())
	if !errors.Is(ctx.Err(), context.Canceled) {
		t.Error("no request arrived")
	}
}
