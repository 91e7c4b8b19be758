// Package auditlog makes the audit log provable: it hashes the stored entries into a Merkle tree (RFC 6962, section
// 2.1), has the token sign checkpoints of it, and verifies a store or an export against them.
//
// Nothing here runs inside a commit. The tree follows the log from behind.
package auditlog

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/epassca/epassca/internal/store"
)

const (
	// format is the version of the documents, the checkpoints and the exports.
	format = 1

	// A mark is the start of an entry's hash. Marks prove nothing, since the root does that; they show where a log
	// that fails has gone wrong. One document holds those of a block of entries.
	markSize  = 4
	blockSize = 1024
)

// tree holds only the roots of its complete subtrees, largest first, which is all that appending needs.
type tree struct {
	size  uint64
	peaks []tlog.Hash
}

func (t *tree) add(leaf tlog.Hash) {
	for n := t.size; n&1 == 1; n >>= 1 {
		last := len(t.peaks) - 1
		leaf, t.peaks = tlog.NodeHash(t.peaks[last], leaf), t.peaks[:last]
	}
	t.peaks, t.size = append(t.peaks, leaf), t.size+1
}

func (t *tree) root() tlog.Hash {
	if t.size == 0 {
		return sha256.Sum256(nil)
	}
	root := t.peaks[len(t.peaks)-1]
	for _, peak := range slices.Backward(t.peaks[:len(t.peaks)-1]) {
		root = tlog.NodeHash(peak, root)
	}
	return root
}

func (t *tree) clone() tree { return tree{t.size, slices.Clone(t.peaks)} }

// Each visits the entries from the index from up to, but not including, to. One that is absent is visited as nil.
func Each(ctx context.Context, s store.Reader, from, to uint64, visit func(index uint64, entry []byte) error) error {
	var page []store.AuditRecord
	for i, ended := from, false; i < to; i++ {
		if len(page) == 0 && !ended {
			var err error
			if page, err = s.Audit(ctx, i, int(min(blockSize, to-i))); err != nil {
				return err
			}
			ended = len(page) == 0
		}
		var entry []byte
		if len(page) > 0 && page[0].Index <= i {
			entry, page = page[0].Entry, page[1:]
		}
		if err := ctx.Err(); err != nil {
			return err
		} else if err := visit(i, entry); err != nil {
			return err
		}
	}
	return nil
}

var storedMarks = store.Declare[marksRecord](store.Kind{Name: "audit-marks", Unaudited: true, Unauthenticated: true})

type marksRecord struct {
	Version int    `json:"version"`
	Marks   []byte `json:"marks"`
}

// loadMarks returns the marks of the block that index is in. Damaged ones count as none.
func loadMarks(ctx context.Context, s store.Reader, index uint64) (store.Row[marksRecord], error) {
	row, err := storedMarks.Get(ctx, s, fmt.Sprintf("%016x", index/blockSize))
	if row.Version != 0 {
		return row, nil
	}
	return row, err
}
