version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - containedctx
    - copyloopvar
    - errchkjson
    - errorlint
    - gocritic
    - gosec
    - intrange
    - misspell
    - nilnil
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
  settings:
    gocritic:
      disabled-checks: [appendAssign] # wire formats are built by appending into reused buffers
    gosec:
      excludes:
        - G103 # unsafe: each use is a borrowed string or a system call
        - G115 # integer conversions: hashes and bounded lengths
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Tests and benchmarks run commands and servers of their own, on loopback.
      - path: (_test\.go|^e2e/bench/)
        linters: [gosec, noctx, bodyclose]
      - path: (_test\.go|^e2e/bench/)
        linters: [errcheck]
        source: "^\\s*defer "

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/larder-cache/larder]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
