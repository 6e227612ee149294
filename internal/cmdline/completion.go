package cmdline

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

var shells = map[string]func([]completion) string{"bash": bashCompletion, "zsh": zshCompletion, "fish": fishCompletion}

// completion is what may follow a subcommand. The one without a name is for serving, and
// its words are the subcommands.
type completion struct {
	subcommand
	flags []*pflag.Flag
	words []string
}

// Completion returns the script that completes Larder's command line in a shell.
func Completion(shell string) (string, error) {
	script, known := shells[shell]
	if !known {
		return "", errors.New("name a shell: larder completion bash, zsh or fish")
	}
	return script(completions()), nil
}

// completions lists serving first, and then each subcommand.
func completions() []completion {
	settings := serverFlags().set
	all := []completion{{flags: offered(settings)}}
	for _, sub := range subcommands {
		c := completion{subcommand: sub}
		switch sub.name {
		case "check":
			c.flags = offered(settings)
		case "demo":
			c.flags = slices.DeleteFunc(offered(settings), func(f *pflag.Flag) bool { return f.Name == "upstream" })
		case "profile":
			c.words = choices(settings.Lookup("profile"))
		case "completion":
			c.words = slices.Sorted(maps.Keys(shells))
		default:
			if IsAdmin(sub.name) {
				c.flags = offered(adminFlags(sub.name))
			}
		}
		all[0].words = append(all[0].words, sub.name)
		all = append(all, c)
	}
	return all
}

// offered returns the flags of a set that are not hidden, and --help.
func offered(set *pflag.FlagSet) (flags []*pflag.Flag) {
	set.VisitAll(func(f *pflag.Flag) {
		if !f.Hidden {
			flags = append(flags, f)
		}
	})
	help := newSet()
	help.Bool("help", false, "print the usage")
	return append(flags, help.Lookup("help"))
}

// choices returns the values to offer after a flag.
func choices(f *pflag.Flag) []string {
	if v, isSetting := f.Value.(*flagValue); isSetting {
		return strings.Fields(cmp.Or(v.Tag.Get("oneOf"), v.Tag.Get("suggest")))
	}
	return nil
}

// describe returns the first sentence of a flag's help.
func describe(f *pflag.Flag) string {
	_, text := pflag.UnquoteUsage(f)
	text, _, _ = strings.Cut(text, ". ")
	return strings.TrimSuffix(text, ".")
}
