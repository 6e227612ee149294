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
    misspell:
      locale: ""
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
