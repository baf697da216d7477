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
        proofs:
          files: ["${base-path}/proofs/*.go", "${base-path}/proofs/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/ledger, desc: imports point down }
            - { pkg: github.com/storna/storna/p2p, desc: imports point down }
            - { pkg: github.com/storna/storna/timenode, desc: imports point down }
            - { pkg: github.com/storna/storna/storagenode, desc: imports point down }
            - { pkg: github.com/storna/storna/client, desc: imports point down }
            - { pkg: github.com/storna/storna/node, desc: imports point down }
            - { pkg: github.com/storna/storna/testnet, desc: imports point down }
            - { pkg: github.com/storna/storna/cmd, desc: imports point down }
            - { pkg: net$, desc: proofs have no network or clock or files }
            - { pkg: os$, desc: proofs have no network or clock or files }
            - { pkg: time$, desc: proofs have no network or clock or files }
            - { pkg: github.com/libp2p, desc: proofs have no network or clock or files }
        ledger:
          files: ["${base-path}/ledger/*.go", "${base-path}/ledger/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/p2p, desc: imports point down }
            - { pkg: github.com/storna/storna/timenode, desc: imports point down }
            - { pkg: github.com/storna/storna/storagenode, desc: imports point down }
            - { pkg: github.com/storna/storna/client, desc: imports point down }
            - { pkg: github.com/storna/storna/node, desc: imports point down }
            - { pkg: github.com/storna/storna/testnet, desc: imports point down }
            - { pkg: github.com/storna/storna/cmd, desc: imports point down }
            - { pkg: github.com/libp2p, desc: the ledger's rules need no network }
        p2p:
          files: ["${base-path}/p2p/*.go", "${base-path}/p2p/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/timenode, desc: imports point down }
            - { pkg: github.com/storna/storna/storagenode, desc: imports point down }
            - { pkg: github.com/storna/storna/client, desc: imports point down }
            - { pkg: github.com/storna/storna/node, desc: imports point down }
            - { pkg: github.com/storna/storna/testnet, desc: imports point down }
            - { pkg: github.com/storna/storna/cmd, desc: imports point down }
        timenode:
          files: ["${base-path}/timenode/*.go", "${base-path}/timenode/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/node, desc: imports point down }
            - { pkg: github.com/storna/storna/testnet, desc: imports point down }
            - { pkg: github.com/storna/storna/cmd, desc: imports point down }
            - { pkg: github.com/storna/storna/storagenode, desc: roles never import each other }
            - { pkg: github.com/storna/storna/client, desc: roles never import each other }
        storagenode:
          files: ["${base-path}/storagenode/*.go", "${base-path}/storagenode/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/node, desc: imports point down }
            - { pkg: github.com/storna/storna/testnet, desc: imports point down }
            - { pkg: github.com/storna/storna/cmd, desc: imports point down }
            - { pkg: github.com/storna/storna/timenode, desc: roles never import each other }
            - { pkg: github.com/storna/storna/client, desc: roles never import each other }
        client:
          files: ["${base-path}/client/*.go", "${base-path}/client/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/node, desc: imports point down }
            - { pkg: github.com/storna/storna/testnet, desc: imports point down }
            - { pkg: github.com/storna/storna/cmd, desc: imports point down }
            - { pkg: github.com/storna/storna/timenode, desc: roles never import each other }
            - { pkg: github.com/storna/storna/storagenode, desc: roles never import each other }
        node:
          files: ["${base-path}/node/*.go", "${base-path}/node/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/testnet, desc: imports point down }
            - { pkg: github.com/storna/storna/cmd, desc: imports point down }
        testnet:
          files: ["${base-path}/testnet/*.go", "${base-path}/testnet/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/cmd, desc: imports point down }
        internal:
          files: ["${base-path}/internal/*.go", "${base-path}/internal/**/*.go"]
          list-mode: lax
          allow: [github.com/storna/storna/internal/]
          deny:
            - { pkg: github.com/storna/storna/, desc: plumbing imports nothing above it }
        light-client:
          files: ["${base-path}/client/*.go", "${base-path}/client/**/*.go", "${base-path}/p2p/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/ledger/store, desc: a light client opens no database }
            - { pkg: go.etcd.io/bbolt, desc: a light client opens no database }
        client-internal:
          files: ["${base-path}/client/internal/**/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/client$, desc: the public face stands on these packages }
        stripe:
          files: ["${base-path}/internal/volume/stripe/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/client, desc: stripes are the lowest layer }
        bloblog:
          files: ["${base-path}/internal/volume/bloblog/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/client, desc: the log knows only stripes }
        snapshot:
          files: ["${base-path}/internal/volume/snapshot/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/client, desc: snapshots do not know where their blobs lie }
        exclude:
          files: ["${base-path}/internal/exclude/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/client, desc: exclusions stand alone }
        folder:
          files: ["${base-path}/internal/folder/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/exclude$
            - github.com/storna/storna/internal/volume/snapshot$
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/client, desc: a folder is read into snapshots and written from them }
        manifest:
          files: ["${base-path}/internal/volume/manifest/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/client, desc: the first format knows only stripes }
        root:
          files: ["${base-path}/internal/volume/root/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/volume/manifest$
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/client, desc: a root only says where a volume lies }
        keyring:
          files: ["${base-path}/internal/keyring/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/volume/root$
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/client, desc: keys come from a secret and a root }
        history:
          files: ["${base-path}/internal/volume/history/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/internal/dealing, desc: a history knows no node or deal or disk }
            - { pkg: github.com/storna/storna/internal/folder, desc: a history knows no node or deal or disk }
            - { pkg: github.com/storna/storna/internal/keyring, desc: a history knows no node or deal or disk }
            - { pkg: github.com/storna/storna/internal/transfer, desc: a history knows no node or deal or disk }
        transfer:
          files: ["${base-path}/internal/transfer/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/internal/keyring$
            - github.com/storna/storna/internal/lanes$
            - github.com/storna/storna/internal/volume/root$
            - github.com/storna/storna/internal/volume/stripe$
          deny:
            - { pkg: github.com/storna/storna/client, desc: a transfer moves chunks whatever they hold }
        dealing:
          files: ["${base-path}/internal/dealing/*.go", "!$test"]
          deny:
            - { pkg: github.com/storna/storna/internal/volume/bloblog, desc: a deal covers chunks whatever they hold }
            - { pkg: github.com/storna/storna/internal/exclude, desc: a deal covers chunks whatever they hold }
            - { pkg: github.com/storna/storna/internal/folder, desc: a deal covers chunks whatever they hold }
            - { pkg: github.com/storna/storna/internal/volume/snapshot, desc: a deal covers chunks whatever they hold }
        node-without-s3:
          files: ["$all", "!${base-path}/cmd/stornad-s3/*.go", "!${base-path}/cmd/stornad-s3/**/*.go"]
          deny:
            - { pkg: github.com/versity, desc: only stornad-s3 links the gateway's libraries }
            - { pkg: github.com/aws, desc: only stornad-s3 links the gateway's libraries }
            - { pkg: github.com/gofiber, desc: only stornad-s3 links the gateway's libraries }
            - { pkg: github.com/valyala, desc: only stornad-s3 links the gateway's libraries }
        gateway:
          files: ["${base-path}/internal/s3/**/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/storna/storna/client$
            - github.com/storna/storna/internal/s3/
            - github.com/storna/storna/internal/
          deny:
            - { pkg: github.com/storna/storna/, desc: the gateway stands on the public client alone }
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
