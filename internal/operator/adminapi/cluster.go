package adminapi

import (
	"github.com/epassca/epassca/internal/store/cluster"
)

// Node is what a node of a cluster adds to its Health.
type Node struct {
	// InTouch is false while the node may have missed a change.
	InTouch bool `json:"in_touch"`
	// Publisher is set on the node that issues the CRLs.
	Publisher bool `json:"crl_publisher"`
	// MissingKeys counts the cluster's keys that this node's token lacks. The warnings name them.
	MissingKeys int `json:"missing_keys"`
}

// neededKey returns an error if this node cannot serve without a key that another node made.
func (b *Backend) neededKey() error {
	if b.Store.Shared() == nil {
		return nil
	}
	for _, k := range b.CA.MissingKeys() {
		if k.Needed {
			return k.Err
		}
	}
	return b.Epass.LacksKey()
}

// addNode returns an error if the store is out of reach, so that the rest of the report need not wait for it.
func (b *Backend) addNode(h *Health) error {
	if b.Store.Shared() == nil {
		return nil
	}
	err := b.CA.InTouch()
	h.Node = &Node{InTouch: err == nil, Publisher: b.CRLs.Publishing()}
	if err != nil && h.Writes == Working {
		h.Writes = "out of touch"
	}
	missing := []error{b.Epass.LacksKey(), b.Audit.LacksKey()}
	for _, k := range b.CA.MissingKeys() {
		missing = append(missing, k.Err)
	}
	for _, lack := range missing {
		if lack != nil {
			h.Node.MissingKeys++
			h.warnf("%v; %s", lack, cluster.ErrKeyMissing.Hint)
		}
	}
	return err
}
