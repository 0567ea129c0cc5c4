version: "2"
linters:
  enable: [bodyclose, copyloopvar, errorlint, gocritic, intrange, misspell, nolintlint, unconvert, unparam, usetesting]
  settings:
    misspell:
      locale: UK
      mode: restricted
      ignore-rules: [ect] # ECN-capable transport
    usetesting:
      os-mkdir-temp: false
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
