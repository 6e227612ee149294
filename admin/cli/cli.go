// Package cli is the subcommands that talk to a running Larder's admin port.
package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/cmdline"
)

// Run carries out the subcommand in args[0] and returns the exit code.
func Run(args, environ []string, stdout, stderr io.Writer) int {
	name := args[0]
	fail := func(code int, err error) int {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			_, _ = fmt.Fprintf(stderr, "larder %s: %s\n", name, harmless(line))
		}
		return code
	}
	call, err := cmdline.ParseAdmin(name, args[1:])
	if errors.Is(err, cmdline.ErrHelp) {
		_, _ = io.WriteString(stdout, cmdline.AdminHelp(name))
		return 0
	} else if err != nil {
		return fail(cmdline.ExitUsage, err)
	}
	flags := call.Flags
	settings, err := config.LoadAdmin(flags.Over(environ))
	if err != nil {
		return fail(cmdline.ExitUsage, err)
	}
	port, err := newAdminPort(settings)
	if err != nil {
		return fail(cmdline.ExitUsage, flags.Reword(err))
	}

	got, err := port.send(call.Request)
	if err != nil {
		return fail(cmdline.ExitFailure, flags.Reword(err))
	}
	if call.JSON {
		_, err = stdout.Write(got.body)
	} else if got.status == http.StatusOK || got.Purged != nil {
		err = printers[name](stdout, got.body)
	}
	err = errors.Join(got.err(), err)
	switch {
	case err == nil:
		return 0
	case got.status == http.StatusBadRequest: // Only the server can judge some arguments.
		return fail(cmdline.ExitUsage, err)
	default:
		return fail(cmdline.ExitFailure, flags.Reword(err))
	}
}
