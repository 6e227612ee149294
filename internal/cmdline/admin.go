package cmdline

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/pflag"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/setting"
)

// Request is what a subcommand asks of the admin port.
type Request struct {
	Method, Route string
	Parameters    url.Values
}

// AdminCall is the command line of a subcommand that talks to the admin port.
type AdminCall struct {
	Request Request
	JSON    bool   // The answer is to be printed as it came.
	Flags   *Flags // These settings say how to reach the admin port.
}

// reader makes a request of a subcommand's arguments, once its flags have been parsed.
type reader func(args []string) (Request, error)

type adminCommand struct {
	usage  string
	define func(*pflag.FlagSet) reader // define adds the subcommand's own flags.
}

var adminCommands = map[string]adminCommand{
	"stats":   {"stats [flags]\n\nPrints the figures of a running Larder.", definePlain(http.MethodGet, "/stats")},
	"advise":  {"advise [flags]\n\nRanks the changes that would gain the most hits. It applies none.", definePlain(http.MethodGet, "/advice")},
	"purge":   {"purge [flags] [URL...]\n\nPurges whatever any URL or flag names. Flags repeat.", definePurge},
	"explain": {"explain [flags] URL\n\nSays what is stored for a URL or path, or why nothing is.", defineExplain},
	"health":  {"health [flags]\n\nExits 0 if Larder is alive.", defineHealth},
	"drain":   {"drain [flags]\n\nHas Larder fail readiness and close keep-alive connections, while still serving.", definePlain(http.MethodPost, "/drain")},
}

// IsAdmin reports whether a name is that of a subcommand that talks to the admin port.
func IsAdmin(name string) bool {
	_, known := adminCommands[name]
	return known
}

// ParseAdmin reads the arguments that follow the name of an admin subcommand.
func ParseAdmin(name string, args []string) (*AdminCall, error) {
	command, known := adminCommands[name]
	if !known {
		return nil, errors.New("unknown command; see larder --help")
	}
	call, read := command.newCall()
	err := call.Flags.parse(args)
	if err == nil {
		call.Request, err = read(call.Flags.set.Args())
	}
	if err != nil {
		return nil, fmt.Errorf("%w; see larder %s --help", err, name)
	}
	return call, nil
}

// AdminHelp returns the help of a subcommand for which IsAdmin holds.
func AdminHelp(name string) string {
	return fmt.Sprintf("Usage: larder %s\nLARDER_ADMIN_LISTEN and LARDER_ADMIN_TOKEN, or the --admin flags, say how to reach it.\n\n%s",
		adminCommands[name].usage, adminFlags(name).FlagUsages())
}

// adminFlags returns all the flags of a subcommand for which IsAdmin holds.
func adminFlags(name string) *pflag.FlagSet {
	call, _ := adminCommands[name].newCall()
	return call.Flags.set
}

// newCall defines the subcommand's own flags, --json, and the settings of the admin port.
func (c adminCommand) newCall() (*AdminCall, reader) {
	call, set := &AdminCall{}, newSet()
	read := c.define(set)
	set.BoolVar(&call.JSON, "json", false, "print the admin port's JSON")
	call.Flags = defineFlags(set, setting.Of(&config.Admin{}))
	return call, read
}

func noArguments(args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unexpected argument %q", args[0])
	}
	return nil
}

// definePlain defines a command without flags or arguments of its own.
func definePlain(method, route string) func(*pflag.FlagSet) reader {
	return func(*pflag.FlagSet) reader {
		return func(args []string) (Request, error) { return Request{Method: method, Route: route}, noArguments(args) }
	}
}

func defineHealth(flags *pflag.FlagSet) reader {
	ready := flags.Bool("ready", false, "ask whether it takes traffic, which fails while it drains")
	return func(args []string) (Request, error) {
		req := Request{Method: http.MethodGet, Route: "/healthz"}
		if *ready {
			req.Route = "/readyz"
		}
		return req, noArguments(args)
	}
}

func defineExplain(flags *pflag.FlagSet) reader {
	anyQuery := flags.Bool("path", false, "take the URL with any query")
	return func(args []string) (Request, error) {
		if len(args) != 1 {
			return Request{}, errors.New("give one URL or path")
		}
		if *anyQuery {
			return Request{http.MethodGet, "/explain", url.Values{"path": args}}, nil
		}
		return Request{http.MethodGet, "/explain", url.Values{"url": args}}, nil
	}
}

func definePurge(flags *pflag.FlagSet) reader {
	lists := map[string]*[]string{
		"url":    flags.StringArray("url", nil, "a `URL`, or a path on every host"),
		"path":   flags.StringArray("path", nil, "a `URL` or path, with any query"),
		"prefix": flags.StringArray("prefix", nil, "everything that starts with this `URL` or path"),
		"tag":    flags.StringArray("tag", nil, "everything with this `tag`"),
		"host":   flags.StringArray("host", nil, "everything on this `host`"),
	}
	switches := map[string]*bool{
		"all":  flags.Bool("all", false, "everything"),
		"soft": flags.Bool("soft", false, "make responses stale instead of removing them"),
		"wait": flags.Bool("wait", false, "wait until every replica of a fleet has confirmed"),
	}
	return func(args []string) (Request, error) {
		values := url.Values{"url": args}
		selectors := len(args)
		for name, list := range lists {
			values[name] = append(values[name], *list...)
			selectors += len(*list)
		}
		for name, on := range switches {
			if *on {
				values.Set(name, "true")
			}
		}
		if selectors == 0 && !values.Has("all") {
			return Request{}, errors.New("nothing to purge: give a URL, --path, --prefix, --tag, --host or --all")
		}
		return Request{http.MethodPost, "/purge", values}, nil
	}
}
