// Package tokencheck tries on a token, with temporary keys, everything that an appliance asks of it.
package tokencheck

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/signing"
	"github.com/epassca/epassca/internal/token/envelope"
)

const (
	// Label is that of every temporary key. Its id is the time of its making in eight bytes, and eight random ones.
	Label = "epassca hsm-check (temporary)"
	// abandonedAfter is longer than any check holds a key.
	abandonedAfter = 15 * time.Minute
	// removalTime is how long a check waits for a lost token, to remove its key.
	removalTime = 10 * time.Second
	// sampleTime is how long each rate is measured.
	sampleTime = 250 * time.Millisecond
)

// The things that are checked.
const (
	Signing = "signing"
	Sealing = "repository"
	Keys    = "keys"
	Cleanup = "clean-up"
)

// Item is the result of one trial.
type Item struct {
	Check     string `json:"check"`
	Algorithm string `json:"algorithm,omitempty"`
	// Needed means that the appliance cannot do without it.
	Needed bool `json:"needed"`
	OK     bool `json:"ok"`
	// PerSecond is the rate of verified signatures, or of records opened, with every session busy.
	PerSecond int    `json:"per_second,omitempty"`
	Error     string `json:"error,omitempty"`
	Hint      string `json:"hint,omitempty"`
}

// Report is the result of a check.
type Report struct {
	Token  hsm.Info `json:"token"`
	Usable bool     `json:"usable"`
	Items  []Item   `json:"checks"`
	// Advice says what to choose in place of what failed.
	Advice []string `json:"advice,omitempty"`
}

// Needs are those of an appliance that exists. Alternatives are then tried only for what fails, since making an RSA
// key can hold up a token that is in service.
type Needs struct {
	Signing []hsm.Algorithm
	Sealing envelope.Kind
	// Keys proves that the appliance's own keys are in the token.
	Keys func() error
}

type checker struct {
	token *hsm.Token
	Report
}

// Run checks the token for an appliance, or with nil for any that init could make.
func Run(ctx context.Context, token *hsm.Token, needs *Needs) (_ Report, err error) {
	c := &checker{token: token}
	if c.Token, err = token.Info(); err != nil {
		return Report{}, err
	}
	if err := c.sweep(); err != nil {
		c.add(Item{Check: Cleanup}, err)
	}
	algorithms := []hsm.Algorithm{hsm.P256, hsm.P384, hsm.RSA2048, hsm.RSA3072}
	kinds := []envelope.Kind{envelope.HPKE, envelope.RSAOAEP}
	if needs != nil {
		c.add(Item{Check: Keys, Needed: true}, needs.Keys())
		for _, alg := range slices.Compact(slices.Sorted(slices.Values(needs.Signing))) {
			c.trySigning(ctx, alg, true)
		}
		c.trySealing(ctx, needs.Sealing, true)
	}
	// What has been tried is left out, and so is all of a check that has met the needs.
	if needs == nil || len(c.names(Signing, false)) > 0 {
		for _, alg := range algorithms {
			if needs == nil || !slices.Contains(needs.Signing, alg) {
				c.trySigning(ctx, alg, false)
			}
		}
	}
	if needs == nil || len(c.names(Sealing, false)) > 0 {
		for _, kind := range kinds {
			if needs == nil || kind != needs.Sealing {
				c.trySealing(ctx, kind, false)
			}
		}
	}
	c.conclude(needs != nil)
	return c.Report, ctx.Err()
}

func (c *checker) add(item Item, err error) {
	if item.OK = err == nil; !item.OK {
		item.Error, item.PerSecond = strings.ReplaceAll(err.Error(), "\n", "; "), 0
		if f := fault.As(err); f != nil {
			item.Hint = f.Hint
		}
	}
	c.Items = append(c.Items, item)
}

// names returns the algorithms of a check that passed, or that failed.
func (c *checker) names(check string, ok bool) (names []string) {
	for _, item := range c.Items {
		if item.Check == check && item.OK == ok {
			names = append(names, item.Algorithm)
		}
	}
	return names
}

func (c *checker) conclude(appliance bool) {
	signs, seals := c.names(Signing, true), c.names(Sealing, true)
	c.Usable = len(signs) > 0 && len(seals) > 0 && !slices.ContainsFunc(c.Items, func(i Item) bool { return i.Needed && !i.OK })
	advise := func(format string, args ...any) { c.Advice = append(c.Advice, fmt.Sprintf(format, args...)) }
	if c.Token.NoLogin {
		advise("Warning: the token is used without a login, so whoever can reach it can use its keys. Give it a PIN if it takes one.")
	}
	switch {
	case len(signs) == 0:
		advise("No signing algorithm works, so this token cannot hold a CA.")
	case len(c.names(Signing, false)) == 0:
	case appliance:
		advise("Set ca.root_algorithm and ca.issuing_algorithm to one of: %s.", strings.Join(signs, ", "))
	default:
		advise("Give init's --root-algorithm and --issuing-algorithm one of: %s.", strings.Join(signs, ", "))
	}
	switch {
	case len(seals) == 0:
		advise("Neither ECDH nor RSA-OAEP works, so this token cannot protect accounts or backups. It may still hold an offline root.")
	case len(c.names(Sealing, false)) == 0:
	case appliance:
		advise("Set repository.algorithm to %s.", envelope.KeyRecord{Algorithm: seals[0]}.Kind())
	default:
		advise("Run init with --repository-algorithm %s.", envelope.KeyRecord{Algorithm: seals[0]}.Kind())
	}
}

// sweep removes the keys of checks that were killed.
func (c *checker) sweep() error {
	ids, err := c.token.KeyIDs(Label)
	for _, id := range ids {
		if len(id) == 16 && time.Since(time.Unix(int64(binary.BigEndian.Uint64(id)), 0)).Abs() > abandonedAfter {
			err = errors.Join(err, c.token.DestroyKey(id))
		}
	}
	return err
}

// withKey runs a trial under a new id, and then removes whatever has that id, however the trial ended.
func (c *checker) withKey(ctx context.Context, item *Item, trial func(id []byte) error) {
	if ctx.Err() != nil {
		return
	}
	id := append(binary.BigEndian.AppendUint64(nil, uint64(time.Now().Unix())), make([]byte, 8)...)
	rand.Read(id[8:])
	err := trial(id)
	c.add(*item, err)
	c.token.Release(id) // or a key that fails its test would keep the token from coming back
	for deadline := time.Now().Add(removalTime); ; time.Sleep(100 * time.Millisecond) {
		if err = c.token.DestroyKey(id); !errors.Is(err, hsm.ErrUnavailable) || time.Now().After(deadline) {
			break
		}
	}
	if err != nil {
		c.add(Item{Check: Cleanup, Needed: true}, fault.New(fault.Unavailable, "key-left", "the temporary key %x may be left in the token", id).
			WithCause(err).WithHint("a check after %s removes it", abandonedAfter))
	}
}

func (c *checker) trySigning(ctx context.Context, alg hsm.Algorithm, needed bool) {
	item := &Item{Check: Signing, Algorithm: string(alg), Needed: needed}
	c.withKey(ctx, item, func(id []byte) error {
		key, err := newSigner(c.token, id, alg)
		if err != nil {
			return err
		}
		return c.measure(ctx, item, func() error {
			_, err := signing.Signature(key, []byte(Label))
			return err
		})
	})
}

func (c *checker) trySealing(ctx context.Context, kind envelope.Kind, needed bool) {
	item := &Item{Check: Sealing, Algorithm: string(kind), Needed: needed}
	c.withKey(ctx, item, func(id []byte) error {
		key, err := newSealer(c.token, id, kind)
		if err != nil {
			return err
		}
		item.Algorithm = key.Algorithm
		sealed, err := key.Seal(nil, nil, id)
		if err != nil {
			return err
		}
		e, err := envelope.Parse(sealed)
		if err != nil {
			return err
		}
		return c.measure(ctx, item, func() error {
			opened, err := key.Open(nil, e)
			if err == nil && !bytes.Equal(opened, id) {
				err = errors.New("a record opened to something else")
			}
			return err
		})
	})
}

// measure runs op in every session at once.
func (c *checker) measure(ctx context.Context, item *Item, op func() error) error {
	var done atomic.Int64
	callers, ctx := errgroup.WithContext(ctx)
	start := time.Now()
	for range c.Token.Sessions {
		callers.Go(func() error {
			for {
				err := op()
				if done.Add(1); err != nil || ctx.Err() != nil || time.Since(start) > sampleTime {
					return err
				}
			}
		})
	}
	err := callers.Wait()
	item.PerSecond = max(1, int(float64(done.Load())/time.Since(start).Seconds()))
	return err
}
