package epass_test

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/namedkey"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	"github.com/epassca/epassca/internal/token/envelope"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// reseal finishes the pass on a node that has just started.
func (r *rig) reseal(t *testing.T) {
	t.Helper()
	for node, more := r.Node(t), true; more; {
		var err error
		more, err = node.Reseal(t.Context())
		catest.Must(t, err)
	}
}

func (r *rig) wantKeys(t *testing.T, want string) {
	t.Helper()
	status, err := r.Service.Repository(t.Context())
	catest.Must(t, err)
	got := status.State + ":"
	for _, k := range status.Keys {
		got += " " + k.State
	}
	if got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
	accounts, err := r.Store.Accounts(t.Context(), nil, store.MaxPage)
	catest.Must(t, err)
	for _, a := range accounts {
		if e, _ := envelope.Parse(a.Sealed); status.State == "idle" && e.Key != status.Keys[len(status.Keys)-1].Name {
			t.Fatalf("an account is left under %q", e.Key)
		}
	}
}

func TestRotationLetsNoWriteInBehindIt(t *testing.T) {
	r := newRig(t)
	early, _ := r.register(t, "early")
	whole := func() {
		catest.Must(t, r.Node(t).Rotate(t.Context(), ""))
		r.reseal(t)
	}
	// Each request has sealed its account when a third node carries out a whole rotation.
	r.db.beforeAccountWrite(whole)
	late, _ := r.register(t, "late")
	r.wantKeys(t, "idle: retired current")
	r.db.beforeAccountWrite(whole)
	request, late := late.Recover(holderapi.ByCode, "")
	r.want(t, "ok", request)
	r.wantKeys(t, "idle: retired retired current")

	// And the other way round: the pass has read an account that then changes.
	catest.Must(t, r.Node(t).Rotate(t.Context(), ""))
	r.db.beforeAccountWrite(func() {
		request, early = early.ChangePassword()
		r.want(t, "ok", request)
	})
	r.reseal(t)
	catest.Must(t, r.Node(t).DestroyRetiredKeys(t.Context()))
	r.wantKeys(t, "idle: destroyed destroyed destroyed current")
	if ids, err := r.Token.KeyIDs("epassca repository-1"); err != nil || len(ids) > 0 {
		t.Errorf("the first key is still there: %v", err)
	}
	for range r.nodes {
		r.want(t, r.send(early.WrongLogin()).code, epasstest.NewHolder("nobody").Login())
		r.signIn(t, early)
		r.signIn(t, late)
	}
}

func TestRotationUnderLoad(t *testing.T) {
	r := newRig(t)
	ctx, stop := context.WithCancel(t.Context())
	var holders sync.WaitGroup
	for i := range 3 {
		holders.Go(func() {
			for n := 0; n < 100 && ctx.Err() == nil; n++ {
				h := epasstest.NewHolder(fmt.Sprint("u", i, "x", n))
				change, changed := h.ChangePassword()
				for _, request := range []epasstest.Request{h.Register(r.Ticket()), h.Login(), change, changed.Login()} {
					if a := r.send(request); a.code != "ok" {
						t.Errorf("%s: %s", request.Path, a.Body)
					}
				}
			}
		})
	}
	defer holders.Wait()
	defer stop()
	for range 4 {
		r.register(t, fmt.Sprint("between", r.sent.Load()))
		catest.Must(t, r.Node(t).Rotate(ctx, ""))
		r.reseal(t)
		catest.Must(t, r.Node(t).DestroyRetiredKeys(ctx))
	}
	r.wantKeys(t, "idle: destroyed destroyed destroyed destroyed current")
}

func TestRotationOutlastsFaults(t *testing.T) {
	c, shim := softhsmtest.NewFaultyToken(t)
	r := newRig(t, func(o *ca.Options) { o.Token = softhsmtest.OpenConfig(t, c) })
	ctx := t.Context()
	h, _ := r.register(t, "sound")
	_, damaged := r.register(t, "damaged")

	// A crash between making the key and recording it leaves a key that the next rotation removes.
	crash := func(c *store.Change, commit func() error) error {
		if len(c.Audit) > 0 {
			return store.ErrUnavailable
		}
		return commit()
	}
	r.db.hook.Store(&crash)
	if err := r.Service.Rotate(ctx, ""); !errors.Is(err, store.ErrUnavailable) {
		t.Fatal(err)
	}
	r.db.hook.Store(nil)
	for range 2 {
		catest.Must(t, r.Service.Rotate(ctx, ""))
	}
	if ids, err := r.Token.KeyIDs("epassca repository-2"); len(ids) != 1 {
		t.Fatalf("%d new keys: %v", len(ids), err)
	}
	if err := r.Service.DestroyRetiredKeys(ctx); fault.Code(err) != "key-needed" {
		t.Fatalf("destroying a key in use: %v", err)
	}

	for _, fail := range []func(){shim.Remove, shim.Corrupt} {
		fail()
		if _, err := r.Service.Reseal(ctx); err == nil {
			t.Fatal("a step went through on a faulty token")
		}
		shim.Heal()
		for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
			if _, err := r.Token.KeyIDs("any"); !errors.Is(err, hsm.ErrUnavailable) || time.Now().After(deadline) {
				break
			}
		}
	}
	for _, applied := range []bool{false, true} {
		a, err := r.Store.AccountByMBUN(ctx, damaged.MBUN)
		catest.Must(t, err)
		a.Sealed = a.Sealed[:len(a.Sealed)-1]
		catest.Must(t, r.Store.Commit(ctx, &store.Change{Accounts: []store.Account{a}, Audit: someEntry}))
		r.db.onAccountWrite(func(commit func() error) error {
			if applied {
				catest.Must(t, commit())
			}
			return store.ErrUnavailable
		})
		if _, err := r.Service.Reseal(ctx); !errors.Is(err, store.ErrUnavailable) {
			t.Fatal(err)
		}
		r.signIn(t, h)
	}
	r.reseal(t)
	r.wantKeys(t, "stopped: leaving current")
	if status, _ := r.Service.Repository(ctx); status.Done != 2 || fmt.Sprint(status.UnreadableMBUNs) != "["+damaged.MBUN+"]" {
		t.Fatalf("%+v", status)
	}
	r.setStatus(t, damaged.MBUN, ca.CessationOfOperation)
	catest.Must(t, errors.Join(second(r.Service.Erase(ctx, damaged.MBUN)), r.Service.Rotate(ctx, "")))
	r.reseal(t)
	r.wantKeys(t, "idle: retired current")
	r.signIn(t, h)
}

func second[A, B any](_ A, b B) B { return b }

func TestUnfinishedRotationRefusesAnotherNamedKey(t *testing.T) {
	r := newRig(t)
	named := func(label string) context.Context {
		_, err := r.Token.GenerateKey([]byte(label), label, hsm.P256, hsm.Derive)
		catest.Must(t, err)
		k, err := namedkey.Find(r.Token, namedkey.Repository, label, false)
		catest.Must(t, err)
		return namedkey.With(t.Context(), namedkey.Repository, k)
	}
	first := named("first")
	catest.Must(t, r.Service.Rotate(first, ""))
	catest.Must(t, r.Service.Rotate(first, ""))
	if err := r.Service.Rotate(named("second"), ""); fault.Code(err) != "rotation-unfinished" {
		t.Errorf("got %v", err)
	}
	r.wantKeys(t, "rotating: leaving current")
}

func TestARelabelledRepositoryKeyCannotBeNamed(t *testing.T) {
	r := newRig(t)
	ids, err := r.Token.KeyIDs("epassca repository-1")
	catest.Must(t, err)
	k, err := r.Token.InspectKey("", ids[0], false)
	catest.Must(t, err)
	spki, err := x509.MarshalPKIXPublicKey(k.Public)
	catest.Must(t, err)
	k.Label = "relabelled"
	named := &namedkey.Key{KeyInfo: k, SPKI: spki}
	if err := r.Service.Rotate(namedkey.With(t.Context(), namedkey.Repository, named), ""); fault.Code(err) != "key-taken" {
		t.Errorf("got %v", err)
	}
}
