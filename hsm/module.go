package hsm

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// drainTime is how long new calls are held back for the sake of those in flight to return.
const drainTime = 500 * time.Millisecond

const nssHint = "NSS needs module-init=configdir='sql:DIR'"

var nssDatabase = regexp.MustCompile(`(?i)(^|\s)configdir=[^\s\x00]`)

var (
	modules sync.Map // library path → *module
	// environment guards SOFTHSM2_CONF, which SoftHSM reads during C_Initialize.
	environment sync.RWMutex
)

// A module is a loaded PKCS#11 library. C_Initialize and C_Finalize act on the whole process, so all
// Tokens of a library share one module. The library is never unloaded: it may have threads of its own.
type module struct {
	path string

	mu        sync.Mutex
	changed   *sync.Cond
	refs      int    // holders; each keeps its reference until its last call has returned
	dir       string // the holders' SoftHSM directory, or ""
	reserved  []byte // the holders' initialisation string for C, or nil; the library may keep the pointer
	calls     int    // goroutines between enter and leave
	exclusive bool   // one goroutine is initialising or finalising, or is about to
	writers   int    // those of calls that are in alone; while there are any, nobody enters
	writing   bool   // one of the writers has its turn
	live      bool   // initialised
	epoch     uint64 // counts initialisations; handles of an earlier epoch must not be used

	occupants int       // long calls under way
	excused   time.Time // when those must have ended, or when the last one did

	ctx    *pkcs11.Ctx // set once, by the first initialise
	logins sync.Map    // slot id → digest of the PIN that last logged in there
}

// acquire takes a reference to the module at path. It does not call the library.
func acquire(path, softHSMDir, initString string) (*module, error) {
	fresh := &module{path: path}
	fresh.changed = sync.NewCond(&fresh.mu)
	stored, _ := modules.LoadOrStore(path, fresh)
	m := stored.(*module)
	m.mu.Lock()
	defer m.mu.Unlock()
	var reserved []byte
	if initString != "" {
		reserved = []byte(initString + "\x00")
	}
	switch {
	case m.refs == 0:
		m.dir, m.reserved = softHSMDir, reserved
	case !bytes.Equal(reserved, m.reserved):
		return nil, fault.New(fault.Conflict, "module-in-use", "this process has already initialised %q with another module-init", path).
			WithHint("give both tokens the same module-init")
	case softHSMDir != "" && softHSMDir != m.dir:
		return nil, fault.New(fault.Conflict, "softhsm-in-use",
			"cannot open %q: this process already uses SoftHSM with another directory", softHSMDir).
			WithHint("keep both tokens in one SoftHSM directory")
	}
	m.refs++
	return m, nil
}

// release drops a reference, and finalises the library with the last one.
func (m *module) release() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.awaitShared()
	if m.refs == 1 {
		_ = m.cycle(false) // only initialising can fail
	}
	m.refs--
}

func (m *module) awaitShared() {
	for m.exclusive || m.writers > 0 {
		m.changed.Wait()
	}
}

// start initialises the library if that is needed, and returns the epoch to enter with.
func (m *module) start() (uint64, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.awaitShared()
	if m.live {
		return m.epoch, nil
	}
	err := m.cycle(true)
	return m.epoch, err
}

// restart finalises and initialises the library, which is how many modules notice that a token is back.
// It ends every holder's sessions, and fails rather than finalise under a call in flight.
func (m *module) restart() (uint64, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.awaitShared()
	err := m.cycle(true)
	return m.epoch, err
}

// cycle finalises the library if it is live, then initialises it if asked to. The caller holds mu.
func (m *module) cycle(initialise bool) error {
	m.exclusive = true
	defer func() {
		m.exclusive = false
		m.changed.Broadcast()
	}()
	if !m.drain(func() bool { return m.calls == 0 }) {
		return errors.New("the PKCS#11 module cannot be restarted while a call to it hangs")
	}
	wasLive, dir := m.live, m.dir
	m.mu.Unlock()
	if wasLive {
		_ = m.ctx.Finalize() // if this failed, C_Initialize says so
		m.logins.Clear()
	}
	var err error
	if initialise {
		err = m.initialise(dir)
	}
	m.mu.Lock()
	m.live = initialise && err == nil
	m.epoch++
	return err
}

// drain waits up to drainTime until drained holds, and reports whether it does. The caller holds mu.
func (m *module) drain(drained func() bool) bool {
	expired := false
	timer := time.AfterFunc(drainTime, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		expired = true
		m.changed.Broadcast()
	})
	defer timer.Stop()
	for !drained() && !expired {
		m.changed.Wait()
	}
	return drained()
}

func (m *module) initialise(softHSMDir string) error {
	// NSS crashes the process on a string that names no database.
	if strings.HasPrefix(filepath.Base(m.path), "libsoftokn3.") && !nssDatabase.Match(m.reserved) {
		return fault.New(fault.Invalid, "token-config", "the token's URI names no NSS database").WithHint("%s", nssHint)
	}
	if m.ctx == nil {
		if m.ctx = pkcs11.New(m.path); m.ctx == nil {
			return noModule("cannot load %q as a PKCS#11 module", m.path).
				WithHint("check that it is a PKCS#11 library for this machine, and that the libraries it needs are installed")
		}
	}
	if softHSMDir == "" {
		environment.RLock()
		defer environment.RUnlock()
	} else {
		conf, err := writeSoftHSMConf(softHSMDir)
		if err != nil {
			return err
		}
		environment.Lock()
		defer environment.Unlock()
		if old, ok := os.LookupEnv(softHSMConfVariable); ok {
			defer func() { _ = os.Setenv(softHSMConfVariable, old) }()
		} else {
			defer func() { _ = os.Unsetenv(softHSMConfVariable) }()
		}
		if err := os.Setenv(softHSMConfVariable, conf); err != nil {
			return err
		}
	}
	if err := protectHeaders(softHSMTokens(m.path, softHSMDir)); err != nil {
		return err
	}
	reserved := pkcs11.InitializeWithReserved(unsafe.Pointer(unsafe.SliceData(m.reserved)))
	if err := m.ctx.Initialize(reserved); err != nil && !is(err, pkcs11.CKR_CRYPTOKI_ALREADY_INITIALIZED) {
		return ErrUnavailable.WithCause(failed("C_Initialize", err)).
			WithHint("check the module's own configuration, and module-init in the URI: most modules take none, and %s", nssHint)
	}
	return nil
}

// enter admits calls with handles from epoch, and keeps the library initialised until leave.
func (m *module) enter(epoch uint64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.awaitShared()
	if !m.live || m.epoch != epoch {
		return errRestarted
	}
	m.calls++
	return nil
}

func (m *module) leave() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.calls--; m.exclusive || m.writing {
		m.changed.Broadcast()
	}
}

// alone runs f, for a caller that has entered, while no other call is in the module. It does not
// wait for one that hangs.
func (m *module) alone(f func()) {
	m.mu.Lock()
	m.writers++ // still counted in calls, so the module cannot be finalised meanwhile
	m.changed.Broadcast()
	for m.writing {
		m.changed.Wait()
	}
	m.writing = true
	m.drain(func() bool { return m.calls == m.writers })
	m.mu.Unlock()
	f()
	m.mu.Lock()
	m.writers--
	m.writing = false
	m.changed.Broadcast()
	m.mu.Unlock()
}

// occupy announces a call that may take as long as limit. Many tokens do one thing at a time, so until done no call's
// time-out runs.
func (m *module) occupy(limit time.Duration) (done func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.occupants++
	if end := time.Now().Add(limit); end.After(m.excused) {
		m.excused = end
	}
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.occupants--; m.occupants == 0 {
			m.excused = time.Now()
		}
	}
}

// occupiedSince reports whether a long call has been under way at any time since then.
func (m *module) occupiedSince(then time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.occupants > 0 || m.excused.After(then)
}

// await returns the result of a call that began at start. The call hangs if it has had limit, and the module has not
// been occupied for as long.
func (m *module) await(done <-chan error, cancel <-chan struct{}, start time.Time, limit time.Duration) error {
	for wait := max(1, limit-time.Since(start)); wait > 0; {
		select {
		case err := <-done:
			return err
		case <-cancel:
			return errClosed
		case <-time.After(wait):
		}
		m.mu.Lock()
		wait = limit - max(0, time.Since(m.excused))
		m.mu.Unlock()
	}
	select {
	case err := <-done: // it was this process that stalled
		return err
	default:
		return hung(limit)
	}
}

// with runs f inside the module, after begin, which is start or restart.
func (m *module) with(begin func() (uint64, error), f func() error) error {
	epoch, err := begin()
	if err == nil {
		err = m.enter(epoch)
	}
	if err != nil {
		return err
	}
	defer m.leave()
	return f()
}
