version: "2"
run:
  timeout: 10m
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    misspell:
      # Some user-facing text is French.
      ignore-rules: [adresse, adresses, exemple, correspondant, marrage, mariage]
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      rules:
        only-hsm-speaks-pkcs11:
          files: ["!**/hsm/*.go", "!**/softhsm-test/**"]
          deny:
            - pkg: github.com/miekg/pkcs11
              desc: use package hsm
        ca-knows-nothing-of-http:
          files: ["**/ca/*.go", "!$test"]
          deny:
            - pkg: net/http
              desc: return a fault.Error and let the listener choose the status
  exclusions:
    rules:
      # Closing something that was only read has no failure worth acting on.
      - linters: [errcheck]
        source: "defer .*\\.Close\\(\\)"
formatters:
  enable: [gofmt]
