//go:build linux

// Proxies measures the speed and memory of Larder beside Varnish, nginx and
// HAProxy, and prints Markdown tables. It starts every server itself, on loopback.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

const usage = `Usage: go run ./proxies -larder BINARY [flags] [MODE...]

Modes (default: all):
  speed    CPU per request on one core; rows 1k, 16k, 256k, keys, 304, connect,
           tls, h2-1k, h2-16k, pass, miss
  cores    the 1 KiB hit on two cores
  memory   rows churn, slow, idle, entry, conns
  scale    hits in a nearly full cache, small and large
  disk     Larder and nginx with files; rows disk-16k, disk-1m, kill, downloads

Flags:
`

type options struct {
	larder, profile, plot string
	rounds, largeMiB      int
	duration, churn       time.Duration
	only, proxies, env    []string
	modes                 []string
}

var modes = map[string]func(*bench, context.Context) error{
	"speed": (*bench).speed, "cores": (*bench).cores, "memory": (*bench).memory, "scale": (*bench).scale, "disk": (*bench).disk,
}

func main() {
	o := parseFlags()
	if err := o.check(); err != nil {
		progress("proxies: %v", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // a closed output must not skip the clean-up
	err := run(ctx, o)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	stop()
	if err != nil {
		progress("proxies: %v", err)
		os.Exit(1)
	}
}

func parseFlags() options {
	var o options
	list := func(to *[]string) func(string) error {
		return func(s string) error { *to = append(*to, strings.Split(s, ",")...); return nil }
	}
	flag.StringVar(&o.larder, "larder", "", "`path` of the Larder binary")
	flag.IntVar(&o.rounds, "rounds", 5, "runs of each proxy for each row")
	flag.DurationVar(&o.duration, "duration", 3*time.Second, "length of a run, in whole seconds")
	flag.DurationVar(&o.churn, "churn", 40*time.Second, "length of the memory mode's never-repeating load, in whole seconds")
	flag.IntVar(&o.largeMiB, "large", 10*budgetMiB, "the scale mode's larger budget, in `MiB`")
	flag.Func("only", "comma-separated `rows` of the speed, memory and disk modes (default: all)", list(&o.only))
	flag.Func("proxies", "comma-separated `names`: larder, varnish, nginx, haproxy (default: all)", list(&o.proxies))
	flag.Func("env", "`NAME=VALUE` for Larder's environment; may repeat", func(s string) error { o.env = append(o.env, s); return nil })
	flag.StringVar(&o.profile, "profile", "", "`directory` for a CPU profile of Larder for each row, from an extra run")
	flag.StringVar(&o.plot, "plot", "", "SVG `file` for a chart of the speed mode")
	flag.Usage = func() {
		fmt.Fprint(os.Stderr, usage)
		flag.PrintDefaults()
	}
	flag.Parse()
	o.modes = flag.Args()
	if len(o.modes) == 0 {
		o.modes = []string{"speed", "cores", "memory", "scale", "disk"}
	}
	return o
}

func (o options) check() error {
	rows := []string{"kill", "downloads"}
	for _, w := range slices.Concat(speedRows, diskRows) {
		rows = append(rows, w.id)
	}
	for _, r := range memoryRows {
		rows = append(rows, r.id)
	}
	for _, mode := range o.modes {
		if modes[mode] == nil {
			return fmt.Errorf("unknown mode %q: give flags first, then any of speed, cores, memory, scale, disk", mode)
		}
	}
	for _, row := range o.only {
		if !slices.Contains(rows, row) {
			return fmt.Errorf("-only: unknown row %q; choose from %s", row, strings.Join(rows, ", "))
		}
	}
	for _, name := range o.proxies {
		if !slices.ContainsFunc(products, func(p *product) bool { return p.id() == name }) {
			return fmt.Errorf("-proxies: unknown proxy %q; choose from larder, varnish, nginx, haproxy", name)
		}
	}
	for _, setting := range o.env {
		if strings.Index(setting, "=") < 1 {
			return fmt.Errorf("-env %q is not NAME=VALUE", setting)
		}
	}
	whole := func(d time.Duration) bool { return d > 0 && d%time.Second == 0 }
	switch {
	case o.larder == "":
		return errors.New("-larder must name the binary; make build writes bin/larder")
	case o.rounds < 1:
		return errors.New("-rounds must be at least 1")
	case !whole(o.duration) || !whole(o.churn):
		return errors.New("-duration and -churn must be whole seconds, as wrk takes no less")
	case o.largeMiB <= budgetMiB:
		return fmt.Errorf("-large must be above %d", budgetMiB)
	case o.plot != "" && !slices.Contains(o.modes, "speed"):
		return errors.New("-plot needs the speed mode")
	}
	return nil
}

// wanted reports whether a list from a flag, where empty means all, has name.
func wanted(list []string, name string) bool { return len(list) == 0 || slices.Contains(list, name) }

func run(ctx context.Context, o options) error {
	b := &bench{options: o}
	defer b.close()
	if err := b.open(ctx); err != nil {
		return err
	}
	if err := b.printSetting(ctx); err != nil {
		return err
	}
	for _, mode := range o.modes {
		if err := modes[mode](b, ctx); err != nil {
			return fmt.Errorf("%s: %w", mode, err)
		}
	}
	return nil
}

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
