// Package audit defines the entries of the audit log. The store appends them in the transaction of the change
// that they describe.
package audit

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"time"
)

// Entry says who did what. Its JSON encoding is what the log holds.
//
// An entry about an epass never names a program, a username or a network address.
type Entry struct {
	Time   time.Time `json:"time"`
	Actor  string    `json:"actor"`
	Action string    `json:"action"`
	Detail Detail    `json:"detail,omitempty"`
}

// Detail holds the particulars of an entry.
type Detail map[string]string

// The actors that are not operators.
const (
	System = "system"
	Holder = "holder"
)

// An entry vouches for the operators and the quorum that were committed with it by the detail RosterDigest. That is
// the Digest of the document with this kind and name.
const (
	RosterDigest = "roster_sha256"
	RosterKind   = "access"
	RosterName   = "roster"
)

// Replaces is the detail that holds the fingerprint of the account's record which an entry's change replaced.
const Replaces = "replaces"

type actorKey struct{}

// WithActor returns a context whose changes are attributed to actor.
func WithActor(ctx context.Context, actor string) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

// New returns an entry for ctx's actor, or for System. Actions are named noun.verb, as in "cert.revoke".
func New(ctx context.Context, now time.Time, action string, detail Detail) Entry {
	actor, ok := ctx.Value(actorKey{}).(string)
	if !ok {
		actor = System
	}
	return Entry{Time: now.UTC().Truncate(time.Second), Actor: actor, Action: action, Detail: detail}
}

// Digest returns the SHA-256 of data in hexadecimal, by which an entry vouches for something too large to hold.
func Digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}
