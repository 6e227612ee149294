package cmdline

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caarlos0/env/v11"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/setting"
	"github.com/larder-cache/larder/internal/suggest"
)

// ParseServer reads a command line that takes every setting. The subcommand is "check",
// "demo", or empty for serving.
func ParseServer(args []string) (subcommand string, flags *Flags, err error) {
	flags = serverFlags()
	if err := flags.parse(args); err != nil {
		return "", nil, fmt.Errorf("%w; see larder --help", err)
	}
	switch words := flags.set.Args(); {
	case len(words) == 0:
		return "", flags, nil
	case words[0] != "check" && words[0] != "demo":
		return "", nil, strayArgument(words[0], words[0] == args[0])
	case len(words) > 1:
		return "", nil, strayArgument(words[1], false)
	case words[0] == "demo" && flags.set.Changed("upstream"):
		return "", nil, errors.New("the demo has an application of its own; leave out either demo or --upstream")
	default:
		return words[0], flags, nil
	}
}

// strayArgument describes an argument that is no flag and no flag's value. It leaves out
// whatever may be a secret.
func strayArgument(arg string, first bool) error {
	if end := strings.IndexAny(arg, "=:"); end >= 0 && strings.ContainsAny(arg, "=@") {
		arg = arg[:end+1] + "..."
	}
	switch {
	case first && !strings.ContainsAny(arg, "=:"):
		return unknownCommand(arg)
	case slices.ContainsFunc(subcommands, func(c subcommand) bool { return c.name == arg }):
		return fmt.Errorf("the subcommand %s must come first; see larder --help", arg)
	}
	return fmt.Errorf("unexpected argument %q: a setting follows its flag, as in --upstream :3000; see larder --help", arg)
}

func unknownCommand(typed string) error {
	var known []string
	for _, c := range subcommands {
		known = append(known, c.name)
	}
	if meant := suggest.Key(typed, known); meant != "" {
		return fmt.Errorf("unknown command %q (did you mean %s?); see larder --help", typed, meant)
	}
	return fmt.Errorf("unknown command %q; see larder --help", typed)
}

// Warnings returns a warning for each unknown variable, and for each secret that is in quotes.
func Warnings(environ []string) []string {
	warnings, values := config.Unknown(environ), env.ToMap(environ)
	for _, s := range setting.Of(&config.Config{}) {
		if value := strings.TrimSpace(values[s.Name]); setting.Is[config.Secret](s) && setting.Unquote(value) != value {
			warnings = append(warnings, s.Name+" is in quotes, which count as part of the secret; remove them unless the other side has them too")
		}
	}
	return warnings
}
