version: "2"
run:
  build-tags: [compose, soak, upgrade]
linters:
  default: standard
  enable: [errorlint, misspell, unconvert]
  exclusions:
    presets: [std-error-handling]
  settings:
    staticcheck:
      # ST1005 is off because many error strings are Redis's replies, capitals and full stops included.
      checks: [all, -ST1005, -ST1003]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt]
