package cmdline

import (
	"fmt"

	"github.com/larder-cache/larder/config"
)

type subcommand struct{ name, summary string }

// subcommands is what the help and the completions list.
var subcommands = []subcommand{
	{"demo", "serve a built-in application, and print things to try"},
	{"check", "check the settings and the rules file, without serving"},
	{"profile", "print the rules of a profile, as in: larder profile wordpress"},
	{"completion", "print completions for bash, zsh or fish"},
	{"version", "print the version"},
	{"help", "print the subcommands and the settings"},
	{"stats", "print its figures"},
	{"advise", "rank the changes that would gain the most hits"},
	{"purge", "purge by URL, path, prefix, tag or host, or everything"},
	{"explain", "say why a URL is or is not cached"},
	{"health", "exit 0 if it is alive"},
	{"drain", "fail its readiness and close keep-alive connections"},
}

const usage = `Examples:
  larder --upstream :3000
  larder --upstream app:80 --profile wordpress --cache-size 1Gi
  LARDER_UPSTREAM=app:80 LARDER_DEFAULT_TTL=5m larder

Larder is a caching HTTP reverse proxy. Without a subcommand, it serves.
%s
These talk to a running Larder, found by the same settings. Each takes --json and --help.
%s
Each setting is a flag and an environment variable, and the flag wins.
A secret has no flag: set its variable, or name a file that holds it.
%s`

// Help returns the text of larder --help.
func Help() string {
	var local, remote string
	for _, c := range subcommands {
		line := fmt.Sprintf("  larder %-11s %s\n", c.name, c.summary)
		if IsAdmin(c.name) {
			remote += line
		} else {
			local += line
		}
	}
	return fmt.Sprintf(usage, local, remote, config.Help())
}
