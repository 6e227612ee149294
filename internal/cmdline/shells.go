package cmdline

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Bash splits --flag=value into three words. The script also runs on the bash 3.2 of macOS.
const bashScript = `# bash completion for larder
_larder() {
	local cur=${COMP_WORDS[COMP_CWORD]} prev=${COMP_WORDS[COMP_CWORD-1]} command= flags= words= paths= line
	if [[ $cur == = ]]; then
		cur=
	elif [[ $prev == = ]]; then
		prev=${COMP_WORDS[COMP_CWORD-2]}
	fi
	if ((COMP_CWORD > 1)) && [[ ${COMP_WORDS[1]} != -* ]]; then
		command=${COMP_WORDS[1]}
	fi
	case $command in
%s	esac
	((COMP_CWORD > 2)) || [[ $COMP_CWORD == 2 && -z $command ]] && words=
	[[ $cur == -* || -z $words ]] && words=$flags
	case $prev in
%s	esac
	COMPREPLY=()
	if [[ $paths ]]; then
		compopt -o filenames 2>/dev/null
		while IFS= read -r line; do COMPREPLY+=("$line"); done < <(compgen "$paths" -- "$cur")
	else
		COMPREPLY=($(compgen -W "$words" -- "$cur"))
	fi
}
complete -F _larder larder
`

func bashCompletion(all []completion) string {
	var commands strings.Builder
	values := map[string]string{}
	for _, c := range all {
		var names []string
		for _, f := range c.flags {
			names = append(names, "--"+f.Name)
			switch f.Value.Type() {
			case "bool":
			case "file":
				values[f.Name] = "paths=-f"
			case "directory":
				values[f.Name] = "paths=-d"
			default:
				values[f.Name] = "words=" + Quote(strings.Join(choices(f), " "))
			}
		}
		fmt.Fprintf(&commands, "\t%s) words=%s flags=%s ;;\n", Quote(c.name), Quote(strings.Join(c.words, " ")), Quote(strings.Join(names, " ")))
	}
	var flags strings.Builder
	for _, name := range slices.Sorted(maps.Keys(values)) {
		fmt.Fprintf(&flags, "\t--%s) %s ;;\n", name, values[name])
	}
	return fmt.Sprintf(bashScript, &commands, &flags)
}

// The last lines let the script be either a file in fpath or sourced.
const zshScript = `#compdef larder
_larder() {
	local command=
	local -a commands=(
%s	)
	if (( CURRENT == 2 )) && [[ $words[2] != -* ]]; then
		_describe subcommand commands
		return
	elif [[ $words[2] != -* ]]; then
		command=$words[2]
		shift words
		(( CURRENT-- ))
	fi
	case $command in
%s	esac
}
if [[ $funcstack[1] == _larder ]]; then
	_larder "$@"
else
	compdef _larder larder
fi
`

func zshCompletion(all []completion) string {
	escape := strings.NewReplacer(`\`, `\\`, "[", `\[`, "]", `\]`, ":", `\:`)
	var commands, cases strings.Builder
	for _, c := range all {
		var specs []string
		for _, f := range c.flags {
			equals, action := "=", ":value: "
			switch kind := f.Value.Type(); {
			case kind == "bool":
				equals, action = "", ""
			case kind == "file":
				action = ":file:_files"
			case kind == "directory":
				action = ":directory:_files -/"
			case len(choices(f)) > 0:
				action = ":value:(" + strings.Join(choices(f), " ") + ")"
			}
			specs = append(specs, Quote("*--"+f.Name+equals+"["+escape.Replace(describe(f))+"]"+action))
		}
		if c.name != "" {
			fmt.Fprintf(&commands, "\t\t%s\n", Quote(c.name+":"+c.summary))
			if len(c.words) > 0 {
				specs = append(specs, Quote("1:name:("+strings.Join(c.words, " ")+")"))
			} else {
				specs = append(specs, Quote("*: : "))
			}
		}
		fmt.Fprintf(&cases, "\t%s) _arguments \\\n\t\t%s ;;\n", Quote(c.name), strings.Join(specs, " \\\n\t\t"))
	}
	return fmt.Sprintf(zshScript, &commands, &cases)
}

const fishScript = `# fish completion for larder
function __larder_runs
	set -l words (commandline -opc)
	set -l command (string match -v -- '-*' "$words[2]")
	test "$command" = "$argv[1]"
end
complete -c larder -f
`

func fishCompletion(all []completion) string {
	var b strings.Builder
	b.WriteString(fishScript)
	for _, c := range all {
		start := "complete -c larder -n " + Quote(strings.TrimSpace("__larder_runs "+c.name))
		if c.name != "" {
			fmt.Fprintf(&b, "complete -c larder -n 'test (count (commandline -opc)) = 1' -a %s -d %s\n", c.name, Quote(c.summary))
			if len(c.words) > 0 {
				fmt.Fprintf(&b, "%s -a %s\n", start, Quote(strings.Join(c.words, " ")))
			}
		}
		for _, f := range c.flags {
			value := " -x"
			switch kind := f.Value.Type(); {
			case kind == "bool":
				value = ""
			case kind == "file":
				value = " -r -F"
			case kind == "directory":
				value = " -x -a '(__fish_complete_directories)'"
			case len(choices(f)) > 0:
				value = " -x -a " + Quote(strings.Join(choices(f), " "))
			}
			fmt.Fprintf(&b, "%s -l %s%s -d %s\n", start, f.Name, value, Quote(describe(f)))
		}
	}
	return b.String()
}

// Quote makes one word of a text, in a way that bash, zsh and fish all read.
func Quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }
