// Package audit is the light client's verifier. It checks a volume's storage over any number of slots
// from a small sample, and it looks volumes up on the ledger.
//
// It trusts only the genesis and the receipt. Evidence comes through the [Peer] interface and the time
// as an argument, so the package needs no network, database or clock, and builds for WebAssembly.
//
// There are three ways in:
//
//   - [Run] audits a volume live, and returns a [Report]. It needs a ledger of format 2 or later.
//   - [Verify] checks a certificate, which is the transcript of an audit, on a ledger of any format.
//   - A [Reader] looks volumes up, on a ledger of any format.
//
// Start reading at Run, in audit.go. Its steps are:
//
//  1. Take the newest signed head among the peers (connect.go). A verifier holds that head.
//  2. Read the volume's account: the history of each of its deals, and its versions (summary.go).
//  3. Check that the account follows from what the owner signed (vouch.go).
//  4. Draw samples (sample.go), and open them (plan.go, open.go).
//  5. Find the slots in which too few nodes proved (cover.go), and those in which the ledger stood still (gaps.go).
//  6. Judge the result (verdict.go).
//
// What depends on the ledger's format lies behind the interface in format.go, and what depends on
// the proof scheme behind the one in scheme.go. docs/protocol.md and docs/protocol-2.md specify the checks.
// A certificate is replayed query by query, so the order and contents of its queries are part of its format.
package audit
