version: "2"

run:
  allow-serial-runners: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - misspell
    - nilnesserr
    - nolintlint
    - unconvert
    - wastedassign
  settings:
    # Which of the project's packages each may import. Tests may import any.
    depguard:
      rules:
        mpls:
          list-mode: lax
          files: ["${base-path}/mpls/**", "!$test"]
          deny: [{pkg: pepswitch/, desc: mpls stands alone}]
        flowtable:
          list-mode: lax
          files: ["${base-path}/flowtable/**", "!$test"]
          allow: [pepswitch/mpls, pepswitch/flowtable, pepswitch/internal/pinned, pepswitch/internal/wordhash]
          deny: [{pkg: pepswitch/, desc: flowtable may import mpls only}]
        dataplane:
          list-mode: lax
          files: ["${base-path}/dataplane/**", "!$test"]
          allow: [pepswitch/mpls, pepswitch/flowtable, pepswitch/internal/pinned, pepswitch/internal/wordhash, pepswitch/dataplane, pepswitch/internal/hostlink]
          deny: [{pkg: pepswitch/, desc: dataplane may import mpls and flowtable only}]
        openflow:
          list-mode: lax
          files: ["${base-path}/openflow/**", "!$test"]
          allow: [pepswitch/openflow]
          deny: [{pkg: pepswitch/, desc: the codec knows no switch and no controller}]
        ofagent:
          list-mode: lax
          files: ["${base-path}/ofagent/**", "!$test"]
          allow: [pepswitch/openflow, pepswitch/flowtable, pepswitch/dataplane, pepswitch/ofagent, pepswitch/internal/directconn]
          deny: [{pkg: pepswitch/, desc: "ofagent may import openflow, flowtable and dataplane only"}]
        controller:
          list-mode: lax
          files: ["${base-path}/controller/**", "!$test"]
          allow: [pepswitch/openflow, pepswitch/mpls, pepswitch/controller, pepswitch/internal/directconn]
          deny: [{pkg: pepswitch/, desc: the controller reaches nodes through their protocols only}]
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
