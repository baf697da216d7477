package ledger

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"

	"github.com/storna/storna/proofs/tree"
)

// A Cosignature is one time node's signature on a head.
type Cosignature struct {
	_         struct{} `cbor:",toarray"`
	Signer    Identity
	Signature Signature
}

// checkpoint returns the body of the C2SP checkpoint for a ledger.
func (g *Genesis) checkpoint(at Commitment) string {
	return fmt.Sprintf("stornad/%s\n%d\n%s\n", g.ID(), at.Size, base64.StdEncoding.EncodeToString(at.Root[:]))
}

// Cosign signs a head. A time node does this only for slots that are durable.
func (g *Genesis) Cosign(key ed25519.PrivateKey, at Commitment) Cosignature {
	return Cosignature{Signer: IdentityOf(key), Signature: sign(key, []byte(g.checkpoint(at)))}
}

// Cosigned reports whether c is a valid signature on the head at.
func (g *Genesis) Cosigned(c Cosignature, at Commitment) bool {
	return c.Signer.verifies([]byte(g.checkpoint(at)), c.Signature)
}

// Note joins cosignatures into a C2SP signed note, in the signers' order.
func (g *Genesis) Note(at Commitment, cosignatures ...Cosignature) []byte {
	sorted := slices.SortedFunc(slices.Values(cosignatures), func(a, b Cosignature) int { return a.Signer.Compare(b.Signer) })
	signers := make([]note.Signer, len(sorted))
	for i, c := range sorted {
		signers[i] = noteKey(c)
	}
	signedNote, err := note.Sign(&note.Note{Text: g.checkpoint(at)}, signers...)
	if err != nil {
		panic(err) // only for a malformed text or name, and both are ours
	}
	return signedNote
}

// openNote returns the head that a majority of members signed.
func (g *Genesis) openNote(signedNote []byte, members []Identity) (Commitment, error) {
	keys := make([]note.Verifier, len(members))
	for i, member := range members {
		keys[i] = noteKey{Signer: member}
	}
	opened, err := note.Open(signedNote, note.VerifierList(keys...))
	if err != nil {
		return Commitment{}, RuleHead.Errorf("the head is not signed by this network's time nodes")
	}
	if len(opened.Sigs) <= len(members)/2 {
		return Commitment{}, RuleHead.Errorf("only %d of %d time nodes signed the head", len(opened.Sigs), len(members))
	}
	// Parsing may be loose: only a note that encodes back to the same bytes is accepted.
	var at Commitment
	lines := append(strings.Split(opened.Text, "\n"), "", "")
	at.Size, _ = strconv.ParseUint(lines[1], 10, 64)
	root, _ := base64.StdEncoding.DecodeString(lines[2])
	at.Root = tree.Hash(append(root, make([]byte, sha256.Size)...))
	cosignatures := make([]Cosignature, len(opened.Sigs))
	for i, line := range opened.Sigs {
		raw, _ := base64.StdEncoding.DecodeString(line.Base64)
		cosignatures[i].Signer = members[slices.IndexFunc(members, func(m Identity) bool { return m.String() == line.Name })]
		cosignatures[i].Signature = Signature(raw[4:])
	}
	if !bytes.Equal(g.Note(at, cosignatures...), signedNote) {
		return Commitment{}, RuleHead.Errorf("the head is not a checkpoint of this network in its one form")
	}
	return at, nil
}

// A noteKey presents a time node to the note package, named by its peer ID.
type noteKey Cosignature

func (k noteKey) Name() string { return k.Signer.String() }

func (k noteKey) KeyHash() uint32 {
	sum := sha256.Sum256(append([]byte(k.Name()+"\n\x01"), k.Signer[:]...))
	return binary.BigEndian.Uint32(sum[:])
}

func (k noteKey) Sign([]byte) ([]byte, error) { return k.Signature[:], nil }

func (k noteKey) Verify(message, signature []byte) bool {
	return ed25519.Verify(k.Signer[:], message, signature)
}
