package ledgertest

import (
	"slices"
	"sync"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// TagKey returns the tag key of the party "owner".
var TagKey = sync.OnceValue(func() *por.SecretKey { return por.NewSecretKey(digest.Sum("simulated-tags")) })

// Powers returns the powers of TagKey.
var Powers = sync.OnceValue(func() *por.Powers { return TagKey().Powers() })

// Volume returns the ID of the owner's volume with this name.
func Volume(name string) ledger.VolumeID {
	return ledger.VolumeID{Owner: ID("owner"), Alias: digest.Sum("simulated-alias", []byte(name))}
}

// Extent returns the first count labels of the extent with this name.
func Extent(name string, count uint32) ledger.Labels {
	sum := digest.Sum("simulated-extent", []byte(name))
	return ledger.Labels{{Extent: por.Extent(sum[:]), End: count}}
}

// chunks caches tags. A chunk is its own label: size changes what proving
// costs, but not what a proof is or what verifying costs.
type chunks map[por.Label]por.Tag

func (c chunks) read(label por.Label) ([]byte, por.Tag, error) {
	if _, ok := c[label]; !ok {
		c[label] = must.Get(TagKey().Tag(label, label.Bytes()))
	}
	return label.Bytes(), c[label], nil
}

// Answer returns a deal's proof for the slot with this seed.
func (c *Chain) Answer(deal *ledger.Deal, seed tree.Hash) []byte {
	return must.Get(por.Prove(Powers(), deal.Statement(c.Genesis, seed, nil).Expand(), c.chunks.read))
}

// Deal returns the volume's deal in force with a storage node, or nil.
func (c *Chain) Deal(volume, provider string) *ledger.Deal {
	volumeID, providerID := Volume(volume), ID(provider)
	for _, deal := range c.State.Deals() {
		if deal.Terms.Volume == volumeID && deal.Terms.Provider == providerID {
			return deal
		}
	}
	return nil
}

// Update returns the volume's next version, in which the named storage nodes
// hold these labels until slot end. No labels close a deal; other deals stay.
func (c *Chain) Update(volume string, end uint64, holdings map[string]ledger.Labels) (update ledger.Update) {
	id := Volume(volume)
	version := ledger.Version{Number: c.State.Version(id) + 1, Revised: uint32(len(holdings))}
	for _, deal := range c.State.Deals() {
		if deal.Terms.Volume == id {
			version.InForce++
		}
	}
	pointer := make([]byte, 400)
	if c.Quorum.Nodes > 0 {
		c.attempts++
		copy(pointer, c.Quorum.PlainHeader([16]byte(slices.Concat(digest.Uint64(c.attempts), make([]byte, 8)))))
	}
	for provider, labels := range holdings {
		c.keys[ID(provider)] = Key(provider)
		terms := ledger.Terms{
			Volume: id, Provider: ID(provider), Opened: version.Number, Previous: c.Genesis.ID(),
			Scheme: ledger.SchemePublic, Key: TagKey().Public().Bytes(), Labels: ledger.LabelChange{Full: true, Add: labels},
		}
		if deal := c.Deal(volume, provider); deal != nil {
			terms = deal.Draft(labels)
			version.InForce--
		}
		terms.AdmitBy, terms.End, terms.Manifest = c.State.Size()+10, 0, pointer
		if c.State.Tallied() && !c.Unanchored {
			before := c.State.Volume(id).State
			terms.Anchor = ledger.Anchor{Volume: before.Digest(), Index: ledger.Index{Labels: labels}.Digest()}
		}
		if len(labels) > 0 {
			terms.End = end
			version.InForce++
		}
		update = append(update, ledger.Revision{Terms: terms})
	}
	for i := range update {
		update[i].Terms.Version = version
	}
	c.Sign(update)
	return update
}

// Sign signs, and orders, revisions whose terms have changed.
func (c *Chain) Sign(update ledger.Update) {
	network := c.Genesis.ID()
	for i := range update {
		revision := &update[i]
		if revision.Terms.Kept() {
			revision.SignAsKeeper(network, c.keys[revision.Terms.Keeper])
		} else {
			revision.SignAsOwner(network, Key("owner"))
		}
		if revision.ProviderSignature = (ledger.Signature{}); !revision.Terms.Closes() {
			revision.SignAsProvider(network, c.keys[revision.Terms.Provider])
		}
	}
	slices.SortFunc(update, func(a, b ledger.Revision) int { return a.Terms.Deal(network).Compare(b.Terms.Deal(network)) })
}

// Receipt pins the volume's deals and the head as they are now.
func (c *Chain) Receipt(volume string) *ledger.Receipt {
	receipt := &ledger.Receipt{Network: c.Genesis.ID(), Name: volume, Volume: Volume(volume), Head: c.State.Commitment()}
	for _, deal := range c.State.Deals() {
		if deal.Terms.Volume == receipt.Volume {
			receipt.Deals = append(receipt.Deals, deal.Pin())
		}
	}
	receipt.Sign(Key("owner"))
	return receipt
}
