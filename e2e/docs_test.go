package e2e

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// curlExample is a curl line, and the comment below it that quotes its output.
var curlExample = regexp.MustCompile(`(?m)^(curl .*)(?:\n# (.*))?`)

func TestCurlLinesInTheDocsDoWhatTheySay(t *testing.T) {
	need(t, "curl", "apt-get install curl")
	for _, page := range []string{"admin.md", "purging.md"} {
		t.Run(page, func(t *testing.T) {
			t.Parallel()
			text, err := os.ReadFile("../docs/" + page)
			must(t, err)
			examples := curlExample.FindAllStringSubmatch(string(text), -1)
			if len(examples) == 0 {
				t.Fatal("the page has no curl lines")
			}
			l := startCommand(t, exec.Command(binary, "demo"), environ())
			ports := strings.NewReplacer("127.0.0.1:8080", l.addr, "127.0.0.1:9090", l.adminAddr)
			for _, example := range examples {
				line, quoted := ports.Replace(example[1]), example[2]
				if quoted == "" || line == example[1] {
					t.Fatalf("%s: an example must use one of the demo's ports and quote its output", line)
				}
				contains(t, line, shell(t, line), quoted)
			}
		})
	}
}
