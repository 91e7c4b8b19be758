package hsm_test

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/testkit/tools"
	"github.com/epassca/epassca/internal/token/envelope"
	"github.com/epassca/epassca/internal/token/tokencheck"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

const vendorCode = pkcs11.CKR_VENDOR_DEFINED + 7

func imitating(name string) func(*rig) { return func(r *rig) { r.Imitate(name) } }

func TestTemplatesGiveUpNoFreezingWithoutNeed(t *testing.T) {
	t.Parallel()
	together(t, map[string]string{"private public keys": "cloudhsm", "text ids": "nethsm"}, func(t *testing.T, vendor string) {
		c, shim := softhsmtest.NewFaultyToken(t)
		shim.Imitate(vendor)
		c.AcceptKey = func([]byte, string, []string) error { return nil }
		check(t, sign(t, newSigner(t, softhsmtest.OpenConfig(t, c), "\x01", hsm.P256)))
		id := map[string]string{"cloudhsm": "01", "nethsm": "3031"}[vendor]
		cmd := exec.Command("pkcs11-tool", "--module", softhsmtest.Library(t), "--login", "--pin", c.PIN, "--type", "privkey", "--id", id, "--set-id", "02")
		cmd.Env = append(os.Environ(), "SOFTHSM2_CONF="+filepath.Join(c.SoftHSMDir, "softhsm2.conf"))
		if out, _ := cmd.CombinedOutput(); !strings.Contains(string(out), "C_SetAttributeValue failed") {
			t.Errorf("changing the key: %s", out)
		}
	})
}

func TestOnlyUsagesCanBeAccepted(t *testing.T) {
	t.Parallel()
	var asked []string
	var answer error
	r := newRig(t, func(r *rig) {
		r.config.AcceptKey = func(_ []byte, _ string, attributes []string) error {
			asked = append(asked, attributes...)
			return answer
		}
	})
	r.ForceAttribute(pkcs11.CKA_EXTRACTABLE)
	_, err := r.token.GenerateKey([]byte("n"), "n", hsm.P256, hsm.Sign)
	wantCode(t, err, "key-attributes")

	r.ForceAttribute(pkcs11.CKA_DERIVE)
	answer = errors.New("the audit log is full")
	if _, err := r.token.GenerateKey([]byte("n"), "n", hsm.P256, hsm.Sign); !errors.Is(err, answer) {
		t.Errorf("got %v", err)
	}
	answer = nil
	check(t, sign(t, newSigner(t, r.token, "n", hsm.P256))) // so the one that was not accepted is gone
	if !slices.Equal(asked, []string{"CKA_DERIVE", "CKA_DERIVE"}) {
		t.Errorf("asked about %q", asked)
	}
}

func TestAnUnknownCodeFromATrialIsARefusal(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, code := range []uint{vendorCode, pkcs11.CKR_GENERAL_ERROR} {
		r.FailNext(1000, code)
		_, err := r.token.GenerateKey([]byte("n"), "n", hsm.P256, hsm.Sign)
		wantCode(t, err, "token-refused")
		_, err = r.token.KeyExchanger([]byte("x"), r.exchanger.PublicKey())
		wantCode(t, err, "token-refused")
		r.FailNext(0, 0)
		check(t, r.use(t))
	}
	if r.log.has("unavailable") {
		t.Error("a refusal was taken for an outage")
	}
}

func TestAFailureInATrialIsAnOutage(t *testing.T) {
	t.Parallel()
	together(t, map[string]func(*rig){
		"device error": func(r *rig) { r.FailNext(1000, pkcs11.CKR_DEVICE_ERROR) },
		"unknown code, and then silence": func(r *rig) {
			r.FailNext(1, vendorCode)
			r.Slow(time.Second, 0, false)
			time.AfterFunc(500*time.Millisecond, r.Fail)
		},
	}, func(t *testing.T, begin func(*rig)) {
		r := newRig(t)
		begin(r)
		_, err := r.token.KeyExchanger([]byte("x"), r.exchanger.PublicKey())
		wantCode(t, err, "token-unavailable")
	})
}

func TestOneDeviceErrorGoesUnnoticed(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.config.MaxSessions = 1 })
	check(t, r.use(t))
	r.FailNext(1, pkcs11.CKR_DEVICE_ERROR)
	check(t, sign(t, r.signer))
	r.FailNext(1, pkcs11.CKR_DEVICE_ERROR)
	check(t, agree(t, r.exchanger))
	r.FailNext(2, pkcs11.CKR_DEVICE_ERROR)
	wantCode(t, sign(t, r.signer), "token-unavailable")
}

func TestWaitingBehindAGenerationIsNoHang(t *testing.T) {
	t.Parallel()
	const timeout = 2 * time.Second
	r := newRig(t, func(r *rig) { r.config.Timeout, r.config.MaxSessions = timeout, 4 })
	other := softhsmtest.OpenConfig(t, r.config) // its probe waits too
	r.Slow(0, 3*timeout, true)
	var group sync.WaitGroup
	group.Go(func() {
		time.Sleep(timeout / 2)
		if err := sign(t, r.signer); err != nil {
			t.Error(err)
		}
	})
	generate(t, r.token, "n", hsm.P256, hsm.Sign)
	group.Wait()
	if err := errors.Join(r.use(t), other.Ready()); err != nil || r.log.has("unavailable") {
		t.Errorf("got %v, or an outage in the log", err)
	}

	// The time-out is back as soon as the key is made.
	r.Hang()
	start := time.Now()
	wantCode(t, sign(t, r.signer), "token-unavailable")
	if waited := time.Since(start); waited > 10*timeout {
		t.Errorf("a hang took %v to find", waited)
	}
}

func TestTheProbeSeldomUsesAKey(t *testing.T) {
	t.Parallel()
	const interval = 5 * time.Millisecond
	r := newRig(t, func(r *rig) { r.config.ProbeInterval, r.config.MaxSessions = interval, 1 })
	check(t, r.use(t))
	uses := func() int { return r.Counts().Signatures + r.Counts().Agreements }
	start, before := time.Now(), uses()
	eventually(t, "the probe has used keys", func() bool { return uses() >= before+4 })
	if took := time.Since(start); took < 2*60*interval {
		t.Errorf("four uses took only %v", took)
	}
}

func TestNeitherProbeNorReconnectUsesASparedKey(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.config.ProbeInterval = time.Millisecond })
	r.token.Spare([]byte("s"))
	awaitProbes := func() {
		before := r.Counts().Agreements
		eventually(t, "the probe has used the other key", func() bool { return r.Counts().Agreements > before+4 })
	}
	awaitProbes()
	before := r.Counts().Signatures
	r.LoseSessions()
	awaitProbes()
	if n := r.Counts().Signatures - before; n > 0 {
		t.Errorf("%d signatures", n)
	}
	check(t, r.use(t))
}

func TestATokenWithoutALogin(t *testing.T) {
	t.Parallel()
	together(t, map[string]string{"no PIN": "", "a needless PIN": "needless"}, func(t *testing.T, pin string) {
		c, shim := softhsmtest.NewFaultyToken(t)
		shim.Imitate("no-login")
		c.PIN = pin
		var log logBuffer
		c.Log = slog.New(slog.NewTextHandler(&log, nil))
		token := softhsmtest.OpenConfig(t, c)
		if report, err := tokencheck.Run(t.Context(), token, &tokencheck.Needs{Sealing: envelope.HPKE, Keys: token.Ready}); err != nil ||
			!strings.Contains(strings.Join(report.Advice, " "), "without a login") || !log.has("without a login") {
			t.Errorf("a warning is missing: %v, %q", err, report.Advice)
		}
		signer := newSigner(t, token, "s", hsm.P256)
		wantCode(t, hsm.ReadBackLoggedIn(token, []byte("s")), "key-attributes")
		shim.LoseSessions()
		check(t, sign(t, signer))
		if n := shim.Counts().Logins; pin == "" && n > 0 {
			t.Errorf("%d logins", n)
		}
	})
}

func TestAKeypadMayTakeLongerThanTheTimeOut(t *testing.T) {
	t.Parallel()
	c, shim := softhsmtest.NewFaultyToken(t)
	shim.Imitate("pin-pad")
	c.PIN, c.Timeout = "", 2*time.Second
	shim.Slow(0, 2*c.Timeout, false)
	token := softhsmtest.OpenConfig(t, c)
	shim.Slow(0, 0, false)
	check(t, sign(t, newSigner(t, token, "s", hsm.P256)))
}

func TestOneModuleTakesOneInitialisationString(t *testing.T) {
	t.Parallel()
	c := newRig(t).config
	var err error
	c.URI, err = hsm.ParseURI(c.URI.String() + "&module-init=other")
	check(t, err)
	_, err = hsm.Open(c)
	wantCode(t, err, "module-in-use")
}

func TestATokenThatShortensIDsIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, imitating("short-ids"))
	signer := newSigner(t, r.token, "ab", hsm.P256)
	_, err := r.token.Signer([]byte("abc"), signer.Public())
	wantCode(t, err, "key-not-found")
	_, err = r.token.GenerateKey([]byte("cde"), "n", hsm.P256, hsm.Sign)
	wantCode(t, err, "key-attributes")
	check(t, sign(t, newSigner(t, r.token, "cd", hsm.P256))) // so that key is gone
}

func TestCallersKeepTheirIDsWhereTheTokenChoosesItsOwn(t *testing.T) {
	t.Parallel()
	c, shim := softhsmtest.NewFaultyToken(t)
	shim.Imitate("google-kms")
	token := softhsmtest.OpenConfig(t, c)
	const label = "a label (far too long for a key ring)"
	id := []byte("sixteen-byte-id.")
	for range 2 { // an id can be used again, though a label cannot
		public, err := token.GenerateKey(id, label, hsm.P384, hsm.Sign)
		check(t, err)
		_, err = token.GenerateKey(id, "another", hsm.P256, hsm.Sign)
		wantCode(t, err, "key-exists")
		signer, err := token.Signer(id, public)
		check(t, err)
		check(t, sign(t, signer))
		for _, other := range [][]byte{id[:15], id[1:], append(bytes.Clone(id), 0)} {
			_, err = token.PublicKey(other)
			wantCode(t, err, "key-not-found")
		}
		for label, want := range map[string][][]byte{label: {id}, "another": nil} {
			if ids, err := token.KeyIDs(label); err != nil || !slices.EqualFunc(ids, want, bytes.Equal) {
				t.Errorf("KeyIDs(%q) = %q, %v", label, ids, err)
			}
		}
		check(t, token.DestroyKey(id))
		_, err = token.PublicKey(id)
		wantCode(t, err, "key-not-found")
	}
	_, err := token.GenerateKey(append(id, 0), label, hsm.P256, hsm.Sign)
	wantCode(t, err, "key-id")
}

func TestAKeyThatStaysIsNotReportedDestroyed(t *testing.T) {
	t.Parallel()
	r := newRig(t, imitating("yubihsm"))
	generate(t, r.token, "n", hsm.P256, hsm.Sign)
	softhsmtest.Tool(t, r.config, "--delete-object", "--type", "privkey", "--label", "n")
	wantCode(t, r.token.DestroyKey([]byte("n")), "token-refused")
}

func TestAKeyIsNotWeakenedByAPassingErrorOrInSilence(t *testing.T) {
	t.Parallel()
	var asked []string
	r := newRig(t, func(r *rig) {
		r.config.ProbeInterval = time.Hour
		r.config.AcceptKey = func(_ []byte, _ string, attributes []string) error {
			asked = attributes
			return nil
		}
	})
	for i, c := range []struct {
		want  string
		fault func()
	}{
		{"", func() { r.FailNext(1, pkcs11.CKR_FUNCTION_FAILED) }},
		{"CKA_COPYABLE", func() { r.FailNext(1, pkcs11.CKR_TEMPLATE_INCONSISTENT) }},
		{"CKA_COPYABLE", func() { r.FailNext(3, pkcs11.CKR_FUNCTION_FAILED) }},
		{"CKA_MODIFIABLE", func() { r.ForceAttribute(pkcs11.CKA_MODIFIABLE) }},
	} {
		c.fault()
		if generate(t, r.token, string(rune('a'+i)), hsm.P256, hsm.Sign); strings.Join(asked, " ") != c.want {
			t.Errorf("asked about %q, want %q", asked, c.want)
		}
	}
}

func TestAKeyThatAnOutageLeavesIsNamedAndDestroyed(t *testing.T) {
	t.Parallel()
	together(t, map[string]bool{"left alone": false, "made again": true}, func(t *testing.T, again bool) {
		r := newRig(t)
		r.Slow(0, 2*time.Second, false)
		time.AfterFunc(time.Second, r.Fail)
		_, err := r.token.GenerateKey([]byte("left"), "left", hsm.P256, hsm.Sign)
		if wantCode(t, err, "token-unavailable"); !strings.Contains(err.Error(), "6c656674") {
			t.Errorf("no id in %q", err)
		}
		r.Slow(0, 0, false)
		r.Heal()
		r.awaitUp(t)
		if again {
			signer := newSigner(t, r.token, "left", hsm.P256)
			time.Sleep(severalRetries)
			check(t, sign(t, signer))
			return
		}
		eventually(t, "the key is gone", func() bool {
			ids, err := r.token.KeyIDs("left")
			return err == nil && len(ids) == 0
		})
	})
}

func TestNSSIsSoftwareAndItsModuleInitIsHintedAt(t *testing.T) {
	t.Parallel()
	dir, module := t.TempDir(), tools.Find(t, "usr/lib/*/libsoftokn3.so")
	check(t, exec.Command("certutil", "-N", "-d", "sql:"+dir, "--empty-password").Run())
	config := func(query string) hsm.Config {
		uri, err := hsm.ParseURI("pkcs11:token=NSS%20Certificate%20DB?module-path=" + module + query)
		check(t, err)
		return hsm.Config{URI: uri}
	}
	for _, query := range []string{"", "&module-init=sql:" + dir, "&module-init=configdir=", "&module-init=configdir='sql:" + dir + "/absent'"} {
		if _, err := hsm.Open(config(query)); fault.As(err) == nil || !strings.Contains(fault.As(err).Hint, "module-init") {
			t.Errorf("%q: no hint with %v", query, err)
		}
	}
	if info, err := softhsmtest.OpenConfig(t, config("&module-init=configdir='sql:"+dir+"'")).Info(); err != nil || !info.Software || !info.NoLogin {
		t.Errorf("got %+v, %v", info, err)
	}
}
