package softhsmtest

import (
	"bytes"
	"context"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/epassca/epassca/hsm"
)

//go:embed shim/shim.c
var shimSource []byte

// control is the file that the shim maps. Its words are in the order of the enum in shim.c.
type control struct {
	losses, logouts, failing, failingKeys, removed, hanging, wrongResults, sessionLimit              atomic.Int64
	pinChanged, pinTries, pinFailures, keepsSecrets, refusedAttribute, forcedAttribute, hidesSecrets atomic.Int64
	logins, signatures, agreements, sessions, secrets, hung, initializations, unsafeFinalizations    atomic.Int64
	habits, glitches, glitch, callTime, generationTime, serial                                       atomic.Int64
	pin                                                                                              [32]byte // for the habits that log in by themselves
}

// Shim steers a PKCS#11 module that passes calls on to SoftHSM and injects faults. The module may
// be loaded by this process or by another. It serves whichever directory its user configures.
type Shim struct {
	// Path is the module, for module-path in a URI or for EPASSCA_SOFTHSM_MODULE.
	Path string
	c    *control
}

// Counts is what a shim has seen. Sessions and Secrets stay too high if a process dies with some open.
type Counts struct {
	Logins          int // calls of C_Login
	Signatures      int // made, the probe's among them
	Agreements      int // secrets derived
	Sessions        int // open now
	Secrets         int // derived and not yet destroyed
	Hung            int // calls that hang now
	Initializations int // calls of C_Initialize
}

var buildShim = sync.OnceValues(func() ([]byte, error) {
	dir, err := os.MkdirTemp("", "softhsmtest-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	path := filepath.Join(dir, "shim.so")
	cc := exec.Command("cc", "-shared", "-fPIC", "-fvisibility=hidden", "-pthread", "-o", path, "-x", "c", "-", "-ldl")
	cc.Stdin = bytes.NewReader(shimSource)
	if out, err := cc.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("building the PKCS#11 shim: %w\n%s", err, out)
	}
	return os.ReadFile(path)
})

// NewShim makes a shim of the test's own, with no fault set. The test fails if the module is ever
// finalised under a call in flight.
func NewShim(t testing.TB) *Shim {
	t.Helper()
	library, err := buildShim()
	must(t, err)
	dir := tempDir(t)
	copyLibrary(t, dir)
	s := &Shim{Path: filepath.Join(dir, "shim.so")}
	must(t, os.WriteFile(s.Path, library, 0o600))

	const size = int(unsafe.Sizeof(control{}))
	f, err := os.Create(filepath.Join(dir, "control"))
	must(t, err)
	defer f.Close()
	must(t, f.Truncate(int64(size)))
	// The page stays mapped, as the shim's own does, so that a late use cannot crash the process.
	page, err := syscall.Mmap(int(f.Fd()), 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	must(t, err)
	s.c = (*control)(unsafe.Pointer(&page[0]))
	t.Cleanup(func() {
		if n := s.c.unsafeFinalizations.Load(); n > 0 {
			t.Errorf("C_Finalize was called %d times under a call in flight", n)
		}
	})
	// Before any cleanup runs, so that closing a token does not meet a hang that the test left on.
	context.AfterFunc(t.Context(), func() { s.c.hanging.Store(0) })
	return s
}

// NewFaultyToken is NewToken, reached through a shim.
func NewFaultyToken(t testing.TB) (hsm.Config, *Shim) {
	t.Helper()
	c, s := NewToken(t), NewShim(t)
	c.URI = URI(t, s.Path)
	copy(s.c.pin[:], c.PIN)
	return c, s
}

// LoseSessions closes every session, once.
func (s *Shim) LoseSessions() { s.c.losses.Add(1) }

// LogOut logs the user out, once, and leaves the sessions open.
func (s *Shim) LogOut() { s.c.logouts.Add(1) }

// Fail makes every call return CKR_DEVICE_ERROR until Heal.
func (s *Shim) Fail() { s.c.failing.Store(1) }

// FailKeys makes signing, deriving and decrypting fail until Heal, while the token otherwise looks well.
func (s *Shim) FailKeys() { s.c.failingKeys.Store(1) }

// Remove takes the token away until Heal. A module that saw it gone must also be initialised again.
func (s *Shim) Remove() {
	s.c.removed.Store(1)
	s.LoseSessions()
}

// Hang makes every call but C_Initialize and C_Finalize block until Heal.
func (s *Shim) Hang() { s.c.hanging.Store(1) }

// Corrupt flips a bit in every signature, derived secret and plaintext until Heal.
func (s *Shim) Corrupt() { s.c.wrongResults.Store(1) }

// KeepSecrets refuses to destroy derived secrets until Heal.
func (s *Shim) KeepSecrets() { s.c.keepsSecrets.Store(1) }

// HideSecrets refuses, for good, to let the result of ECDH be read, as tokens in a FIPS mode do.
func (s *Shim) HideSecrets() { s.c.hidesSecrets.Store(1) }

// ChangePIN makes every PIN wrong until Heal. A login that is already made lasts.
func (s *Shim) ChangePIN() { s.c.pinChanged.Store(1) }

// Heal ends every fault that lasts until Heal. Limits, and the count of wrong PINs, stay.
func (s *Shim) Heal() {
	c := s.c
	for _, word := range []*atomic.Int64{&c.failing, &c.failingKeys, &c.removed, &c.wrongResults, &c.keepsSecrets, &c.pinChanged, &c.hanging} {
		word.Store(0)
	}
}

// LimitSessions refuses to open more than n sessions, without saying so in the token's information.
// Zero lifts the limit.
func (s *Shim) LimitSessions(n int) { s.c.sessionLimit.Store(int64(n)) }

// LimitPIN locks the PIN after tries wrong ones in a row, of which failed have been made already.
func (s *Shim) LimitPIN(tries, failed int) {
	s.c.pinTries.Store(int64(tries))
	s.c.pinFailures.Store(int64(failed))
}

// RefuseAttribute refuses to generate a private key whose template has the attribute. Zero ends that.
func (s *Shim) RefuseAttribute(attribute uint) { s.c.refusedAttribute.Store(int64(attribute)) }

// ForceAttribute silently makes a boolean attribute true in new private keys. Zero ends that.
func (s *Shim) ForceAttribute(attribute uint) { s.c.forcedAttribute.Store(int64(attribute)) }

// FailNext answers the next n signatures, agreements, decryptions and key generations with a PKCS#11 return value.
func (s *Shim) FailNext(n int, value uint) {
	s.c.glitch.Store(int64(value))
	s.c.glitches.Store(int64(n))
}

// Slow adds call to each signature, agreement and decryption, and generation to the making of each key.
// A serial token does nothing else meanwhile.
func (s *Shim) Slow(call, generation time.Duration, serial bool) {
	s.c.callTime.Store(call.Microseconds())
	s.c.generationTime.Store(generation.Microseconds())
	if s.c.serial.Store(0); serial {
		s.c.serial.Store(1)
	}
}

// The habits, which the enum of the same order in shim.c explains.
const (
	privatePublicKeys = 1 << iota
	openPublicKeys
	sensitiveSecrets
	pairedUsages
	allUsages
	textIDs
	shortIDs
	oneObject
	cloudKMS
	noLogin
	pinPad
)

var personalities = map[string]int64{
	"":           0,
	"cloudhsm":   privatePublicKeys | sensitiveSecrets,
	"luna-cloud": privatePublicKeys | sensitiveSecrets,
	"nshield":    openPublicKeys,
	"opensc":     pairedUsages,
	"nethsm":     allUsages | textIDs,
	"google-kms": cloudKMS | oneObject | noLogin,
	"yubihsm":    oneObject,
	"short-ids":  shortIDs,
	"no-login":   noLogin,
	"pin-pad":    pinPad,
}

// Imitate gives the token the habits of a vendor's: cloudhsm, luna-cloud, nshield, opensc, nethsm, google-kms or yubihsm.
// With short-ids it keeps two bytes of an id. With no-login or pin-pad it wants no PIN from its user, for which the shim
// has to come from NewFaultyToken. "" ends that, and any other name panics.
func (s *Shim) Imitate(name string) {
	habits, ok := personalities[name]
	if !ok {
		panic("softhsmtest: no personality " + name)
	}
	s.c.habits.Store(habits)
}

// Counts returns the counters.
func (s *Shim) Counts() Counts {
	c := s.c
	return Counts{
		Logins: int(c.logins.Load()), Signatures: int(c.signatures.Load()), Agreements: int(c.agreements.Load()),
		Sessions: int(c.sessions.Load()), Secrets: int(c.secrets.Load()), Hung: int(c.hung.Load()),
		Initializations: int(c.initializations.Load()),
	}
}
