version: "2"

run:
  build-tags: [crash, root, docker, browser, scale, packages, upgrade, s3]
  relative-path-mode: gomod

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - wastedassign
  settings:
    depguard:
      rules:
        # The floors of docs/architecture.md, from the bottom up. Each rule lists what its packages may import.
        plumbing:
          files: ["${base-path}/internal/plumbing/*.go", "${base-path}/internal/plumbing/**/*.go"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
          deny:
            - { pkg: github.com/storna/storna/, desc: plumbing imports nothing above it }
        proofs:
          files: ["${base-path}/proofs/*.go", "${base-path}/proofs/**/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/proofs/
          deny:
            - { pkg: github.com/storna/storna/, desc: imports point down }
            - { pkg: net$, desc: proofs have no network or clock or files }
            - { pkg: os$, desc: proofs have no network or clock or files }
            - { pkg: time$, desc: proofs have no network or clock or files }
            - { pkg: github.com/libp2p, desc: proofs have no network or clock or files }
        ledger:
          files: ["${base-path}/ledger/*.go", "${base-path}/ledger/**/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/proofs/
            - github.com/storna/storna/ledger
          deny:
            - { pkg: github.com/storna/storna/, desc: imports point down }
            - { pkg: github.com/libp2p, desc: the ledger's rules need no network }
        p2p:
          files: ["${base-path}/p2p/*.go", "${base-path}/p2p/**/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/proofs/
            - github.com/storna/storna/ledger
            - github.com/storna/storna/p2p
          deny:
            - { pkg: github.com/storna/storna/, desc: imports point down }
        timenode:
          files: ["${base-path}/timenode/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/proofs/
            - github.com/storna/storna/ledger
            - github.com/storna/storna/p2p
          deny:
            - { pkg: github.com/storna/storna/, desc: a role imports no other role and nothing above it }
        storagenode:
          files: ["${base-path}/storagenode/*.go", "${base-path}/storagenode/**/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/proofs/
            - github.com/storna/storna/ledger
            - github.com/storna/storna/p2p
            - github.com/storna/storna/storagenode/
          deny:
            - { pkg: github.com/storna/storna/, desc: a role imports no other role and nothing above it }
        owners-side:
          files:
            - "${base-path}/client/*.go"
            - "${base-path}/keeper/*.go"
            - "${base-path}/internal/**/*.go"
            - "!${base-path}/internal/{s3,mount,simtest,solo}/**"
            - "!$test"
          deny:
            - { pkg: github.com/storna/storna/client, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/keeper, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/timenode, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/storagenode, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/node, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/testnet, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/cmd, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/internal/s3, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/internal/mount, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/internal/solo, desc: a role imports no other role and nothing above it }
            - { pkg: github.com/storna/storna/ledger/store, desc: a light client opens no database }
            - { pkg: go.etcd.io/bbolt, desc: a light client opens no database }
        features:
          files:
            - "${base-path}/internal/s3/*.go"
            - "${base-path}/internal/s3/**/*.go"
            - "${base-path}/internal/mount/*.go"
            - "!$test"
          list-mode: lax
          allow:
            - github.com/storna/storna/client$
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/s3/
          deny:
            - { pkg: github.com/storna/storna/, desc: the gateway and the mount stand on the public client alone }
        solo:
          files: ["${base-path}/internal/solo/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/proofs/
            - github.com/storna/storna/ledger$
          deny:
            - { pkg: github.com/storna/storna/, desc: two parties need no network }
        node:
          files: ["${base-path}/node/*.go", "${base-path}/node/**/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/proofs/
            - github.com/storna/storna/ledger
            - github.com/storna/storna/p2p
            - github.com/storna/storna/client$
            - github.com/storna/storna/keeper$
            - github.com/storna/storna/storagenode$
            - github.com/storna/storna/timenode$
            - github.com/storna/storna/node
          deny:
            - { pkg: github.com/storna/storna/, desc: a node only wires the roles together }
        testnet:
          files: ["${base-path}/testnet/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/cmd, desc: imports point down }

        # The floors of the owner's side, from the bottom up.
        stripe:
          files:
            - "${base-path}/internal/volume/stripe/*.go"
            - "${base-path}/internal/volume/stripe/**/*.go"
            - "${base-path}/internal/exclude/*.go"
            - "${base-path}/internal/lanes/*.go"
            - "!$test"
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/internal/, desc: these are the lowest floor }
        formats:
          files:
            - "${base-path}/internal/volume/bloblog/*.go"
            - "${base-path}/internal/volume/snapshot/*.go"
            - "${base-path}/internal/volume/snapshot/**/*.go"
            - "${base-path}/internal/volume/manifest/*.go"
            - "!$test"
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/volume/stripe$
            - github.com/storna/storna/internal/volume/snapshot$
          deny:
            - { pkg: github.com/storna/storna/internal/, desc: a format knows only stripes }
        root:
          files: ["${base-path}/internal/volume/root/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/volume/stripe$
            - github.com/storna/storna/internal/volume/manifest$
          deny:
            - { pkg: github.com/storna/storna/internal/, desc: a root only says where a volume lies }
        history:
          files: ["${base-path}/internal/volume/history/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/volume/
          deny:
            - { pkg: github.com/storna/storna/internal/, desc: a history knows no node or deal or disk }
        folder:
          files: ["${base-path}/internal/folder/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/exclude$
            - github.com/storna/storna/internal/volume/snapshot$
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/internal/, desc: a folder is read into snapshots and written from them }
        keyring:
          files: ["${base-path}/internal/keyring/*.go", "${base-path}/internal/memory/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/volume/root$
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/internal/, desc: keys and records know only roots and stripes }
        lookup:
          files: ["${base-path}/internal/lookup/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/volume/root$
            - github.com/storna/storna/internal/volume/stripe$
            - github.com/storna/storna/internal/keyring$
            - github.com/storna/storna/internal/memory$
          deny:
            - { pkg: github.com/storna/storna/internal/, desc: a lookup only asks the ledger }
        transfer:
          files: ["${base-path}/internal/transfer/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/volume/root$
            - github.com/storna/storna/internal/volume/stripe$
            - github.com/storna/storna/internal/keyring$
            - github.com/storna/storna/internal/lanes$
            - github.com/storna/storna/internal/lookup$
          deny:
            - { pkg: github.com/storna/storna/internal/, desc: a transfer moves chunks whatever they hold }
        dealing:
          files: ["${base-path}/internal/dealing/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/plumbing/
            - github.com/storna/storna/internal/volume/root$
            - github.com/storna/storna/internal/volume/stripe$
            - github.com/storna/storna/internal/keyring$
            - github.com/storna/storna/internal/memory$
            - github.com/storna/storna/internal/lookup$
            - github.com/storna/storna/internal/transfer$
          deny:
            - { pkg: github.com/storna/storna/internal/, desc: a deal covers chunks whatever they hold }
        reading:
          files:
            - "${base-path}/internal/reading/*.go"
            - "${base-path}/internal/journal/*.go"
            - "${base-path}/internal/keyguard/*.go"
            - "!$test"
          deny:
            - { pkg: github.com/storna/storna/internal/update, desc: imports point down }
            - { pkg: github.com/storna/storna/internal/manage, desc: imports point down }
            - { pkg: github.com/storna/storna/internal/watch, desc: imports point down }
            - { pkg: github.com/storna/storna/internal/upkeep, desc: imports point down }
            - { pkg: github.com/storna/storna/internal/auditing, desc: imports point down }
        upkeep:
          files: ["${base-path}/internal/upkeep/*.go", "${base-path}/internal/auditing/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/internal/update, desc: imports point down }
            - { pkg: github.com/storna/storna/internal/manage, desc: imports point down }
            - { pkg: github.com/storna/storna/internal/watch, desc: imports point down }
        commands:
          files:
            - "${base-path}/internal/update/*.go"
            - "${base-path}/internal/manage/*.go"
            - "${base-path}/internal/watch/*.go"
            - "!$test"
          deny:
            - { pkg: github.com/storna/storna/internal/update, desc: only client joins these }
            - { pkg: github.com/storna/storna/internal/manage, desc: only client joins these }
            - { pkg: github.com/storna/storna/internal/watch, desc: only client joins these }

        # What each program links.
        light-host:
          files: ["${base-path}/p2p/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/ledger/store, desc: a light client opens no database }
            - { pkg: go.etcd.io/bbolt, desc: a light client opens no database }
        node-without-s3:
          files: ["$all", "!${base-path}/cmd/stornad-s3/**", "!${base-path}/internal/s3/**"]
          deny:
            - { pkg: github.com/versity, desc: only stornad-s3 links the gateway's libraries }
            - { pkg: github.com/aws, desc: only stornad-s3 links the gateway's libraries }
            - { pkg: github.com/gofiber, desc: only stornad-s3 links the gateway's libraries }
            - { pkg: github.com/valyala, desc: only stornad-s3 links the gateway's libraries }
        verifier:
          files: ["${base-path}/ledger/*.go", "${base-path}/ledger/audit/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/ledger/store, desc: the verifier needs no database }
            - { pkg: go.etcd.io/bbolt, desc: the verifier needs no database }
        independent-verifier:
          files: ["${base-path}/tests/conformance/independent/*.go"]
          deny:
            - { pkg: github.com/storna/storna, desc: it is written from the protocol's page alone }
    errcheck:
      exclude-functions:
        - crypto/rand.Read # it never fails
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
