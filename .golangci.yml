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
          files: ["!**/hsm/*.go", "!**/softhsm-test/**", "!**/internal/operator/card/*.go"]
          deny:
            - pkg: github.com/miekg/pkcs11
              desc: use package hsm
        only-card-uses-crypto11:
          files: ["!**/internal/operator/card/*.go"]
          deny:
            - pkg: github.com/ThalesGroup/crypto11
              desc: use package hsm; crypto11 is for operators' cards alone
        only-admin-uses-cards:
          files: ["!**/admin/*.go"]
          deny:
            - pkg: github.com/epassca/epassca/internal/operator/card
              desc: the daemon's keys are in package hsm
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
