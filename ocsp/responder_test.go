package ocsp

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math/big"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/e2e"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

var must = catest.Must

type fixture struct {
	*catest.Fixture
	*Responder
	t       *testing.T
	issuing *x509.Certificate
}

func setUp(t *testing.T, edits ...func(*ca.Options)) fixture {
	t.Parallel()
	f := catest.New(t, edits...)
	return fixture{f, New(f.CA, f.Store, f.Config.OCSP, slog.New(slog.DiscardHandler)), t, f.CA.Issuer("issuing-1").Certificate}
}

func setUpFaulty(t *testing.T) (fixture, *softhsmtest.Shim) {
	cfg, shim := softhsmtest.NewFaultyToken(t)
	return setUp(t, func(o *ca.Options) { o.Token = softhsmtest.OpenConfig(t, cfg) }), shim
}

func (f fixture) id(serial *big.Int) ocspcodec.CertID {
	return ocspcodec.NewCertID(crypto.SHA1, f.issuing, serial)
}

func (f fixture) ask(nonce []byte, ids ...ocspcodec.CertID) *Answer {
	return f.Respond(ocspcodec.Request{CertIDs: ids, Nonce: nonce}.Marshal())
}

// verified returns what a client makes of an answer.
func (f fixture) verified(a *Answer, issuer *x509.Certificate, serial *big.Int, nonce []byte) ocspcodec.Answer {
	f.t.Helper()
	resp, err := ocspcodec.ParseResponse(a.DER)
	must(f.t, err)
	answer, err := resp.Verify(ocspcodec.Query{Issuer: issuer, Serial: serial, Now: f.CA.Now(), Nonce: nonce})
	must(f.t, err)
	return answer
}

func (f fixture) expect(serial *big.Int, nonce []byte, want ocspcodec.Status) ocspcodec.Answer {
	f.t.Helper()
	got := f.verified(f.ask(nonce, f.id(serial)), f.issuing, serial, nonce)
	if got.Status != want {
		f.t.Fatalf("status %s, want %s", got.Status, want)
	}
	return got
}

func (f fixture) is(got, want *Answer) {
	f.t.Helper()
	if got != want {
		f.t.Errorf("got %.8x, want %x", got.DER, want.DER)
	}
}

func (f fixture) set(serial *big.Int, reason ca.Reason) {
	if _, _, err := f.CA.SetStatus(f.t.Context(), store.SerialOf(serial), reason); err != nil {
		f.t.Error(err)
	}
}

func TestEveryHashIsAnsweredInKindAndInvalidated(t *testing.T) {
	f := setUp(t)
	serial := f.Issue(t).SerialNumber
	for _, step := range []struct {
		reason ca.Reason
		want   ocspcodec.Status
	}{{ca.RemoveFromCRL, ocspcodec.Good}, {ca.CertificateHold, ocspcodec.Revoked}, {ca.RemoveFromCRL, ocspcodec.Good}, {ca.KeyCompromise, ocspcodec.Revoked}} {
		f.set(serial, step.reason)
		for _, hash := range ocspcodec.Hashes() {
			id := ocspcodec.NewCertID(hash, f.issuing, serial)
			answer := f.ask(nil, id)
			got := f.verified(answer, f.issuing, serial, nil)
			if got.Status != step.want || !bytes.Equal(got.CertID.Raw, id.Raw) || (got.Status == ocspcodec.Revoked && got.Reason != int(step.reason)) {
				t.Errorf("%s after %s: %+v", hash, step.reason, got.Single)
			}
			f.is(f.ask(nil, id), answer) // from the cache
		}
	}
}

func TestWhatIsNotOursCostsNothing(t *testing.T) {
	f := setUp(t)
	serial, root := f.Issue(t).SerialNumber, f.CA.Anchors()[0]
	for _, i := range *f.issuers.Load() {
		i.signer = nil // any attempt to sign gives tryLater
	}
	otherName, otherKey := *f.issuing, *f.issuing
	otherName.RawSubject, otherKey.RawSubjectPublicKeyInfo = root.RawSubject, root.RawSubjectPublicKeyInfo
	for _, id := range []ocspcodec.CertID{
		f.id(big.NewInt(12345)), f.id(new(big.Int).Neg(serial)), f.id(new(big.Int)), f.id(new(big.Int).Lsh(serial, 80)),
		f.id(f.issuing.SerialNumber), // the root issued that one
		ocspcodec.NewCertID(crypto.SHA1, root, serial),
		ocspcodec.NewCertID(crypto.SHA1, &otherName, serial), ocspcodec.NewCertID(crypto.SHA1, &otherKey, serial),
	} {
		f.is(f.ask(nil, id), unauthorized)
		f.is(f.ask([]byte("nonce"), id, id), unauthorized)
	}
	if len(f.cache.slots) != 0 {
		t.Errorf("%d cache entries", len(f.cache.slots))
	}
	f.is(f.ask(nil, f.id(serial)), tryLater)
}

func TestPublicRequestsAreForeign(t *testing.T) {
	f := setUp(t)
	files, _ := filepath.Glob(filepath.Join(e2e.SharedData(t, "ocsp-requests"), "*.der"))
	if len(files) == 0 {
		t.Fatal("no requests")
	}
	for _, file := range files {
		der, err := os.ReadFile(file)
		must(t, err)
		f.is(f.Respond(der), unauthorized)
		f.is(f.Respond(der[:len(der)-1]), malformed)
	}
}

func TestSeveralCertificatesAndNonces(t *testing.T) {
	f := setUp(t)
	good, revoked, never := f.Issue(t).SerialNumber, f.Issue(t).SerialNumber, big.NewInt(7)
	f.set(revoked, ca.Superseded)
	answer := f.ask(nil, f.id(never), f.id(good), f.id(revoked))
	for serial, want := range map[*big.Int]ocspcodec.Status{good: ocspcodec.Good, revoked: ocspcodec.Revoked, never: ocspcodec.Unknown} {
		if got := f.verified(answer, f.issuing, serial, nil).Status; got != want || answer.Cache != nil {
			t.Errorf("%s, want %s", got, want)
		}
	}
	for _, size := range []int{1, 32, 128} {
		f.expect(good, bytes.Repeat([]byte{0xab}, size), ocspcodec.Good)
	}
	f.is(f.ask([]byte{}, f.id(good)), malformed)
	f.is(f.ask(make([]byte, 129), f.id(good)), malformed)
	var many []ocspcodec.CertID
	for range ocspcodec.MaxCertIDs + 1 {
		many = append(many, f.id(good))
	}
	f.is(f.ask(nil, many...), malformed)
	f.verified(f.ask(nil, many[1:]...), f.issuing, good, nil)
}

func TestSigners(t *testing.T) {
	for _, mode := range []string{config.SignerDelegated, config.SignerCA} {
		t.Run(mode, func(t *testing.T) {
			f := setUp(t, func(o *ca.Options) { o.Config.OCSP.Signer = mode })
			root := f.CA.Anchors()[0]
			leaf := f.expect(f.Issue(t).SerialNumber, nil, ocspcodec.Good)
			sub := f.verified(f.ask(nil, ocspcodec.NewCertID(crypto.SHA256, root, f.issuing.SerialNumber)), root, f.issuing.SerialNumber, nil)
			if delegated := mode == config.SignerDelegated; sub.Status != ocspcodec.Good || (leaf.Responder != nil) != delegated || (sub.Responder != nil) != delegated {
				t.Errorf("%+v and %+v", leaf, sub)
			}
		})
	}
}

func TestAnswersNeverOutliveTheirSigner(t *testing.T) {
	f := setUp(t)
	serial, responder := f.Issue(t).SerialNumber, f.CA.Issuer("issuing-1").Responder
	f.Advance(responder.NotAfter.Sub(f.CA.Now()) - time.Hour)
	if got := f.expect(serial, nil, ocspcodec.Good); !got.NextUpdate.Equal(responder.NotAfter) {
		t.Errorf("nextUpdate %s, signer ends %s", got.NextUpdate, responder.NotAfter)
	}
	f.Advance(2 * time.Hour)
	f.is(f.ask(nil, f.id(serial)), tryLater)
	must(t, f.CA.Maintain(t.Context()))
	renewed := f.expect(serial, nil, ocspcodec.Good).Responder

	f.set(renewed.SerialNumber, ca.KeyCompromise)
	if renewed.Equal(f.expect(serial, nil, ocspcodec.Good).Responder) {
		t.Error("an answer by a revoked responder was served")
	}
}

func TestCachedAnswersFollowTheClock(t *testing.T) {
	f := setUp(t)
	id := f.id(f.Issue(t).SerialNumber)
	first := f.ask(nil, id)
	f.Advance(3 * time.Hour)
	f.is(f.ask(nil, id), first)
	var second *Answer
	e2e.Eventually(t, func() error {
		if second = f.ask(nil, id); second == first {
			return errors.New("an answer past half its life was not refreshed")
		}
		return nil
	})
	f.Advance(-2 * time.Hour)
	if third := f.ask(nil, id); third == second || third.thisUpdate.After(f.CA.Now()) {
		t.Error("an answer from the future was served")
	}
}

func TestTokenDown(t *testing.T) {
	f, shim := setUpFaulty(t)
	cached, revoked, uncached := f.Issue(t).SerialNumber, f.Issue(t).SerialNumber, f.Issue(t).SerialNumber
	f.expect(cached, nil, ocspcodec.Good)
	f.expect(revoked, nil, ocspcodec.Good)
	shim.Remove()

	f.set(revoked, ca.KeyCompromise)
	f.is(f.ask(nil, f.id(revoked)), tryLater)
	f.is(f.ask(nil, f.id(uncached)), tryLater)
	f.is(f.ask([]byte("nonce"), f.id(cached)), tryLater)
	f.Advance(3 * time.Hour)
	f.expect(cached, nil, ocspcodec.Good)
	f.Advance(time.Hour)
	f.is(f.ask(nil, f.id(cached)), tryLater)

	shim.Heal()
	e2e.Eventually(t, f.Token.Ready)
	f.expect(revoked, nil, ocspcodec.Revoked)
}

func TestRevocationWhileTheSignatureIsInTheToken(t *testing.T) {
	f, shim := setUpFaulty(t)
	for _, nonce := range [][]byte{nil, []byte("nonce")} {
		serial := f.Issue(t).SerialNumber
		shim.Hang()
		answers := make(chan *Answer, 3)
		ask := func() { answers <- f.ask(nonce, f.id(serial)) }
		go ask()
		e2e.Eventually(t, func() error {
			if len(f.cacheable.inside)+len(f.fresh.inside) == 0 {
				return errors.New("the request has not reached the token")
			}
			return nil
		})
		f.set(serial, ca.KeyCompromise)
		go ask()
		shim.Heal()
		for range 2 {
			if got := f.verified(<-answers, f.issuing, serial, nonce).Status; got != ocspcodec.Revoked {
				t.Errorf("nonce %q: %s", nonce, got)
			}
		}
		f.expect(serial, nil, ocspcodec.Revoked)
	}
}

// pausingStore runs a hook after each read of a status, when the responder holds a value that may be going stale.
type pausingStore struct {
	store.Backend
	afterRead func()
}

func (s pausingStore) Status(ctx context.Context, serial store.Serial) (store.Status, error) {
	status, err := s.Backend.Status(ctx, serial)
	s.afterRead()
	return status, err
}

func TestRevocationAfterEveryRead(t *testing.T) {
	f := setUp(t)
	for at, reached := 1, true; reached; at++ {
		serial, reads := f.Issue(t).SerialNumber, 0
		f.store = pausingStore{f.Store, func() {
			if reads++; reads == at {
				f.set(serial, ca.KeyCompromise)
			}
		}}
		f.ask(nil, f.id(serial))
		if reached = reads >= at; reached {
			f.expect(serial, nil, ocspcodec.Revoked)
		} else if at < 3 {
			t.Fatalf("only %d reads", reads)
		}
	}
}

// slowStore runs a hook once, between a commit and its return.
type slowStore struct {
	store.Backend
	hook func()
}

func (s *slowStore) Commit(ctx context.Context, c *store.Change) error {
	err := s.Backend.Commit(ctx, c)
	if hook := s.hook; hook != nil {
		s.hook = nil
		hook()
	}
	return err
}

func TestRepeatedRevocationThatIsAnsweredFirst(t *testing.T) {
	slow := &slowStore{}
	f := setUp(t, func(o *ca.Options) { slow.Backend, o.Store = o.Store, slow })
	serial := f.Issue(t).SerialNumber
	f.expect(serial, nil, ocspcodec.Good)
	slow.hook = func() {
		f.set(serial, ca.KeyCompromise)
		f.expect(serial, nil, ocspcodec.Revoked)
	}
	f.set(serial, ca.KeyCompromise)
}

func TestRevokedCAKeepsAnswering(t *testing.T) {
	f := setUp(t)
	serial := f.Issue(t).SerialNumber
	f.set(f.issuing.SerialNumber, ca.Superseded)
	f.Advance(40 * 24 * time.Hour)
	must(t, f.CA.Maintain(t.Context()))
	f.expect(serial, nil, ocspcodec.Good)
	f.set(f.issuing.SerialNumber, ca.KeyCompromise)
	if got := f.expect(serial, nil, ocspcodec.Revoked); got.Reason != int(ca.CACompromise) {
		t.Errorf("reason %d", got.Reason)
	}
}

func TestNoGoodAfterAcknowledgementUnderLoad(t *testing.T) {
	f := setUp(t)
	for round := range 150 {
		serial := f.Issue(t).SerialNumber
		var acknowledged atomic.Bool
		var wg sync.WaitGroup
		for client := range 4 {
			wg.Go(func() {
				req := ocspcodec.Request{CertIDs: []ocspcodec.CertID{ocspcodec.NewCertID(ocspcodec.Hashes()[client%2], f.issuing, serial)}}.Marshal()
				for after := 0; after < 3; time.Sleep(50 * time.Microsecond) {
					late := acknowledged.Load()
					answer := f.Respond(req)
					if !late {
						f.cache.invalidate([]store.Serial{store.SerialOf(serial)}) // keeps signatures in flight
						continue
					}
					after++
					if resp, err := ocspcodec.ParseResponse(answer.DER); err == nil && resp.Singles[0].Status != ocspcodec.Revoked {
						t.Errorf("round %d: %s after the revocation", round, resp.Singles[0].Status)
					}
				}
			})
		}
		time.Sleep(time.Duration(round%10) * 100 * time.Microsecond)
		f.set(serial, ca.KeyCompromise)
		acknowledged.Store(true)
		wg.Wait()
		f.expect(serial, nil, ocspcodec.Revoked)
	}
}

func TestFloodIsBounded(t *testing.T) {
	f := setUp(t)
	cached, uncached := f.Issue(t).SerialNumber, f.Issue(t).SerialNumber
	f.expect(cached, nil, ocspcodec.Good)
	for range cap(f.fresh.inside) {
		f.fresh.enter()
	}
	var wg sync.WaitGroup
	for range maxWaiting + 50 {
		wg.Go(func() { f.is(f.ask([]byte("nonce"), f.id(cached)), tryLater) })
	}
	f.expect(cached, nil, ocspcodec.Good)
	f.expect(uncached, nil, ocspcodec.Good)
	f.set(f.Issue(t).SerialNumber, ca.Superseded)
	wg.Wait()
}

func TestCacheKeepsToItsLimit(t *testing.T) {
	c := newCache(20 * (slotOverhead + 100))
	for n := range 500 {
		l, _ := c.lease(fmt.Append(nil, n/2), fmt.Append(nil, n%2))
		switch n % 7 {
		case 0:
			c.settle(l, nil, errBusy)
		case 1:
			c.invalidate([]store.Serial{l.serial})
			fallthrough
		default:
			c.settle(l, &Answer{DER: make([]byte, 100)}, nil)
		}
		size := 0
		for _, slots := range c.slots {
			for _, s := range slots {
				size += s.size()
			}
		}
		if size != c.size || size > c.limit {
			t.Fatalf("step %d: holds %d bytes, counts %d, limit %d", n, size, c.size, c.limit)
		}
	}
	if c.size < c.limit/2 {
		t.Errorf("only %d of %d bytes are used", c.size, c.limit)
	}
}
