package hsm_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/pkcs11"
	"pgregory.net/rapid"

	"github.com/epassca/epassca/hsm"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestLostSessionsGoUnnoticed(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, lose := range []func(){r.LoseSessions, r.LogOut} {
		for name, call := range map[string]func() error{
			"sign":   func() error { return sign(t, r.signer) },
			"agree":  func() error { return agree(t, r.exchanger) },
			"find":   func() error { _, err := r.token.Signer([]byte("s"), r.signer.Public()); return err },
			"public": func() error { _, err := r.token.PublicKey([]byte("s")); return err },
			"generate": func() error {
				generate(t, r.token, "n", hsm.P256, hsm.Sign)
				lose()
				return r.token.DestroyKey([]byte("n"))
			},
		} {
			lose()
			if err := call(); err != nil {
				t.Errorf("%s: %v", name, err)
			}
			check(t, r.use(t))
		}
		lose()
		var group sync.WaitGroup
		for range 32 {
			group.Go(func() {
				if err := r.use(t); err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
	}
}

type outage struct {
	begin, end func(*rig) error
	cause      string
}

func shimOutage(begin func(*softhsmtest.Shim), cause string) outage {
	return outage{func(r *rig) error { begin(r.Shim); return nil }, func(r *rig) error { r.Heal(); return nil }, cause}
}

func moveOutage(path func(*rig) string) outage {
	return outage{
		begin: func(r *rig) error { return os.Rename(path(r), r.config.SoftHSMDir+".away") },
		end:   func(r *rig) error { return os.Rename(r.config.SoftHSMDir+".away", path(r)) },
	}
}

var outages = map[string]outage{
	"device error":     shimOutage((*softhsmtest.Shim).Fail, "CKR_DEVICE_ERROR"),
	"keys fail":        shimOutage((*softhsmtest.Shim).FailKeys, "CKR_DEVICE_ERROR"),
	"removed":          shimOutage((*softhsmtest.Shim).Remove, "no token matches"),
	"wrong signatures": shimOutage((*softhsmtest.Shim).Corrupt, "does not match"),
	"directory away":   moveOutage(func(r *rig) string { return r.config.SoftHSMDir }),
	"tokens away":      moveOutage(func(r *rig) string { return filepath.Join(r.config.SoftHSMDir, "tokens") }),
}

func TestOutages(t *testing.T) {
	t.Parallel()
	together(t, outages, func(t *testing.T, o outage) {
		r := newRig(t, probingOften)
		// With no caller, only the probe can notice the outage and its end.
		check(t, o.begin(r))
		r.awaitDown(t)
		time.Sleep(severalRetries)
		r.wantDown(t)
		eventually(t, "the cause is named", func() bool { return strings.Contains(r.token.Ready().Error(), o.cause) })
		check(t, o.end(r))
		eventually(t, "the token is reported ready", func() bool { return r.token.Ready() == nil })
		check(t, r.use(t))

		// Now a caller meets it first.
		check(t, o.begin(r))
		r.wantDown(t)
		check(t, o.end(r))
		r.awaitUp(t)

		check(t, r.token.Close())
		if n := r.Counts(); n.Sessions != 0 || n.Secrets != 0 {
			t.Errorf("left behind: %+v", n)
		}
		if !r.log.has("the token is unavailable") || !r.log.has("the token is back") {
			t.Errorf("the log has only:\n%s", &r.log.text)
		}
	})
}

func TestAMissingDirectoryIsNotAMissingKey(t *testing.T) {
	t.Parallel()
	together(t, map[string]func(*rig) error{
		"public":  func(r *rig) error { _, err := r.token.PublicKey([]byte("s")); return err },
		"destroy": func(r *rig) error { return r.token.DestroyKey([]byte("s")) },
	}, func(t *testing.T, call func(*rig) error) {
		r := newRig(t)
		check(t, outages["tokens away"].begin(r))
		wantCode(t, call(r), "token-unavailable")
		check(t, outages["tokens away"].end(r))
		r.awaitUp(t)
	})
}

func TestHang(t *testing.T) {
	t.Parallel()
	const timeout = 3 * time.Second
	r := newRig(t, func(r *rig) { r.config.Timeout = timeout })
	r.Hang()
	var group sync.WaitGroup
	for range 300 {
		group.Go(func() {
			if err := sign(t, r.signer); !errors.Is(err, hsm.ErrUnavailable) {
				t.Errorf("got %v", err)
			}
		})
	}
	group.Wait()
	r.awaitDown(t)
	if err := r.token.Ready(); !strings.Contains(err.Error(), "did not answer") {
		t.Errorf("got %v", err)
	}
	r.wantDown(t)
	r.Heal()
	r.awaitUp(t)

	r.Hang()
	go func() { _ = sign(t, r.signer) }()
	eventually(t, "a call hangs", func() bool { return r.Counts().Hung > 0 })
	wantCode(t, r.token.Close(), "token-unavailable")
	r.Heal()
	eventually(t, "the token closes", func() bool { return r.token.Close() == nil })
	r.wantDown(t)
}

func TestAnEndlessHangHoldsFewThreads(t *testing.T) {
	t.Parallel()
	c, shim := softhsmtest.NewFaultyToken(t)
	c.MaxSessions, c.Timeout = 1, 500*time.Millisecond
	var token *hsm.Token
	eventually(t, "the token opens in so short a time", func() bool {
		token, _ = hsm.Open(c)
		return token != nil
	})
	shim.Hang()
	eventually(t, "reconnecting pauses", func() bool {
		err := token.Ready()
		return err != nil && strings.Contains(err.Error(), "have not returned")
	})
	if n := shim.Counts().Hung; n > 5 {
		t.Errorf("%d calls hang", n)
	}
	shim.Heal()
	eventually(t, "the token is back", func() bool { return token.Ready() == nil })
	eventually(t, "the token closes", func() bool { return token.Close() == nil })
}

func TestOpenGivesUpOnAHang(t *testing.T) {
	t.Parallel()
	c, shim := softhsmtest.NewFaultyToken(t)
	shim.Hang()
	c.Timeout = 100 * time.Millisecond
	_, err := hsm.Open(c)
	wantCode(t, err, "token-unavailable")
	shim.Heal()
	c.Timeout = 0
	softhsmtest.OpenConfig(t, c)
	if n := shim.Counts().Logins; n != 1 {
		t.Errorf("%d logins, want only the second Open's", n)
	}
}

func TestSessionLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.config.MaxSessions = 8; r.LimitSessions(3) })
	for _, c := range []struct{ limit, want int }{{3, 3}, {1, 1}, {0, 8}} {
		r.LimitSessions(c.limit)
		r.LoseSessions()
		check(t, r.use(t))
		if n := r.Counts().Sessions; n != c.want {
			t.Errorf("limit %d: %d sessions, want %d", c.limit, n, c.want)
		}
	}
}

func TestDerivedSecretsDoNotPileUp(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.config.MaxSessions = 1 })
	for range 20 {
		check(t, agree(t, r.exchanger))
	}
	r.KeepSecrets()
	wantCode(t, agree(t, r.exchanger), "token-unavailable")
	r.Heal()
	r.awaitUp(t)
	eventually(t, "no secret is left", func() bool { return r.Counts().Secrets == 0 })
}

func TestTokenPolicies(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, attribute := range []uint{pkcs11.CKA_EXTRACTABLE, pkcs11.CKA_DECRYPT, pkcs11.CKA_DERIVE, pkcs11.CKA_UNWRAP} {
		r.ForceAttribute(attribute)
		_, err := r.token.GenerateKey([]byte("n"), "n", hsm.P256, hsm.Sign)
		wantCode(t, err, "key-attributes") // not key-exists, so the one before was removed
	}
	r.ForceAttribute(0)
	r.RefuseAttribute(pkcs11.CKA_SENSITIVE)
	_, err := r.token.GenerateKey([]byte("n"), "n", hsm.P256, hsm.Sign)
	wantCode(t, err, "token-refused")
	for _, attribute := range []uint{pkcs11.CKA_COPYABLE, pkcs11.CKA_MODIFIABLE} {
		r.RefuseAttribute(attribute)
		check(t, sign(t, newSigner(t, r.token, "n", hsm.P256)))
		check(t, r.token.DestroyKey([]byte("n")))
	}
}

func TestAReplacedKeyIsNotUsed(t *testing.T) {
	t.Parallel()
	r := newRig(t, probingOften)
	softhsmtest.Tool(t, r.config, "--delete-object", "--type", "privkey", "--label", "x")
	softhsmtest.Tool(t, r.config, "--keypairgen", "--key-type", "EC:prime256v1", "--usage-derive", "--id", "78")
	eventually(t, "the mismatch is reported", func() bool {
		err := r.token.Ready()
		return err != nil && strings.Contains(err.Error(), "id 78 does not match")
	})
	r.wantDown(t)
}

func TestCloseUnderLoad(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	defer r.load(t)()
	eventually(t, "there is load", func() bool { return r.Counts().Signatures > 20 })
	check(t, r.token.Close())
	r.wantDown(t)
}

// Whatever happens to the token, and in whatever order, no wrong result leaves and service returns.
func TestAnySequenceOfFaults(t *testing.T) {
	t.Parallel()
	seeds := map[string]int{"1": 1, "2": 2, "3": 3, "4": 4}
	together(t, seeds, func(t *testing.T, seed int) {
		r := newRig(t)
		second, err := softhsmtest.OpenConfig(t, r.config).Signer([]byte("s"), r.signer.Public())
		check(t, err)
		steps := []func(){
			r.LoseSessions, r.LoseSessions, r.LogOut, r.Fail, r.FailKeys, r.Remove, r.Hang, r.Heal, r.Heal,
			func() { r.LimitSessions(3) }, func() { r.LimitSessions(0) },
		}
		defer r.load(t)()
		defer r.Heal()
		for round := range 3 {
			for _, step := range rapid.SliceOfN(rapid.SampledFrom(steps), 8, 8).Example(seed*10 + round) {
				step()
				time.Sleep(20 * time.Millisecond)
			}
			r.Heal()
			r.LimitSessions(0)
			r.awaitUp(t)
			eventually(t, "the second Token works", func() bool { return sign(t, second) == nil })
		}
	})
}

func BenchmarkRecovery(b *testing.B) {
	for name, o := range outages {
		b.Run(name, func(b *testing.B) {
			r := newRig(b)
			for b.Loop() {
				b.StopTimer()
				check(b, o.begin(r))
				r.wantDown(b)
				time.Sleep(600 * time.Millisecond) // just past a retry, which is the worst moment
				check(b, o.end(r))
				b.StartTimer()
				r.awaitUp(b)
			}
		})
	}
}
