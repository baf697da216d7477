// Package p2p connects the parties of one network over libp2p. It finds peers, carries typed requests of
// limited size, moves chunks, and gossips the ledger's heads.
//
// A [Host] is one party's place in a [Network]. A [Method] declares one kind of request, with its limits:
// a node serves it with [Handle], and anyone asks with [Call]. A handler's error reaches the caller as a [Refusal].
//
// Start with method.go. The other files fall into these groups:
//
//   - The methods, by who serves them: ledger.go, clock.go, time.go, storage.go, leftovers.go and keeper.go.
//   - Chunks: upload.go, intake.go and download.go.
//   - One stream: stream.go frames its messages, progress.go times it out, and pace.go holds it to a rate.
//   - The host: host.go, options.go, limits.go, and version.go for the version of the wire protocol.
//   - Finding peers: join.go, connect.go, peers.go, discovery.go and addressbook.go.
//   - NAT: nat.go, dialback.go, reservations.go, relay.go and punch.go.
//   - The transports: certificate.go, bulk.go and tcp.go.
package p2p
