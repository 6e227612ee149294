package main

import (
	"bytes"
	"io"
	stdlog "log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/logqueue"
)

// flushTimeout bounds each wait for the reader of standard error.
const flushTimeout = 2 * time.Second

// queueStderr returns a standard error that can neither stop nor kill the process.
// Its notice of dropped lines is written in the given log format.
func queueStderr(format string) *logqueue.Queue {
	// By default a write to a closed standard output or error ends a Go program.
	signal.Ignore(syscall.SIGPIPE)
	return logqueue.New(os.Stderr, func(lines int64) []byte {
		var notice bytes.Buffer
		log := formatted(&notice, format)
		log.Warn().Int64("lines", lines).Msg("log lines were dropped")
		return notice.Bytes()
	})
}

// newLogger returns the server's logger. It also takes what net/http and other
// libraries give to the standard logger, which would write past the queue.
func newLogger(out io.Writer, cfg *config.Config) zerolog.Logger {
	zerolog.TimeFieldFormat = "2006-01-02T15:04:05.000Z07:00"
	log := formatted(out, cfg.LogFormat).Level(cfg.LogLevel)
	stdlog.SetFlags(0)
	stdlog.SetOutput(log.With().Str("level", "warn").Logger())
	return log
}

// formatted returns a logger for a value of LARDER_LOG_FORMAT. An empty one means console
// on a terminal, and JSON elsewhere.
func formatted(out io.Writer, format string) zerolog.Logger {
	terminal := isatty.IsTerminal(os.Stderr.Fd())
	if format == "console" || format == "" && terminal {
		out = zerolog.ConsoleWriter{Out: out, NoColor: !terminal, TimeFormat: time.TimeOnly}
	}
	return zerolog.New(out).With().Timestamp().Logger()
}
