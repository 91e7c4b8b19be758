package hsm

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/atomicfile"
	"github.com/epassca/epassca/internal/base/fault"
)

// creatingFile exists while a token is being made, and lists the token directories from before.
// After a crash, a directory that it does not list is the half-made token.
const creatingFile = "creating"

// CreateSoftHSM makes dir, if need be, and in it a SoftHSM token with that label and user PIN.
// The security officer's PIN is random and is not kept.
//
// It can be run again after a crash. If the token exists and takes the PIN, it is left as it is.
// If it does not take the PIN, it is replaced when empty, and otherwise the error matches ErrPIN.
func CreateSoftHSM(dir, label, pin string) error {
	if label == "" || len(label) > 32 || label != unpadded(label) || !utf8.ValidString(label) || strings.ContainsFunc(label, unicode.IsControl) {
		return fault.New(fault.Invalid, "token-label", "a token label must be 1 to 32 bytes of text that does not end in a blank")
	}
	if len(pin) < 4 || len(pin) > 255 {
		return like(ErrPIN, "a SoftHSM PIN must have 4 to 255 bytes")
	}
	err := createSoftHSM(dir, label, pin)
	if err != nil && !isAnswer(err) {
		return like(ErrUnavailable, "cannot make a SoftHSM token in %q", dir).WithCause(err)
	}
	return err
}

func createSoftHSM(dir, label, pin string) error {
	library, err := SoftHSMModule()
	if err != nil {
		return err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	if err := checkSoftHSMPath(dir); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Join(dir, softHSMTokensDir), 0o700); err != nil {
		return err
	}
	if dir, err = checkSoftHSMDir(dir); err != nil {
		return err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := errors.Join(lock.Chmod(0o700), syscall.Flock(int(lock.Fd()), syscall.LOCK_EX)); err != nil {
		return err
	}
	if err := removeHalfMade(dir); err != nil {
		return err
	}

	m, err := acquire(library, dir, "")
	if err != nil {
		return err
	}
	defer m.release()
	var stale string
	var usable bool
	err = m.with(m.start, func() (err error) {
		usable, stale, err = inspect(m, dir, label, pin)
		return err
	})
	if err != nil || usable {
		return err
	}

	before, err := tokenDirs(dir)
	if err != nil {
		return err
	}
	// Leaving out the token to be replaced makes its removal as safe to interrupt as the rest.
	before = slices.DeleteFunc(before, func(name string) bool { return name == stale })
	marker := filepath.Join(dir, creatingFile)
	if err := atomicfile.Replace(marker, []byte(strings.Join(before, "\n")), 0o600); err != nil {
		return err
	}
	begin := m.start
	if stale != "" {
		if err := os.RemoveAll(filepath.Join(dir, softHSMTokensDir, stale)); err != nil {
			return err
		}
		begin = m.restart // SoftHSM lists the directory only when it starts
	}
	if err := m.with(begin, func() error { return initToken(m.ctx, label, pin) }); err != nil {
		return err
	}
	if err := errors.Join(protectHeaders(filepath.Join(dir, softHSMTokensDir)), syncTree(dir)); err != nil {
		return err
	}
	return errors.Join(os.Remove(marker), atomicfile.SyncDir(dir), atomicfile.SyncDir(filepath.Dir(dir)))
}

// inspect reports whether the token with that label is usable, or else names its directory if it is to be replaced.
func inspect(m *module, dir, label, pin string) (usable bool, stale string, err error) {
	slots, err := listSlots(m.ctx)
	if err != nil {
		return false, "", err
	}
	slots = slices.DeleteFunc(slots, func(s slot) bool { return !s.has(pkcs11.CKF_TOKEN_INITIALIZED) || s.label() != label })
	if len(slots) == 0 {
		return false, "", nil
	}
	if len(slots) > 1 {
		return false, "", fault.New(fault.Conflict, "token-ambiguous", "%q holds %d tokens labelled %q", dir, len(slots), label)
	}
	s, err := openSession(m.ctx, slots[0])
	if err != nil {
		return false, "", err
	}
	defer s.close()
	inUse := s.checkLogin() == nil
	refused := (&credential{pin: pin, log: slog.New(slog.DiscardHandler)}).login(m, s)
	if inUse || !errors.Is(refused, ErrPIN) {
		return refused == nil, "", refused
	}
	names, err := tokenDirs(dir)
	if err != nil {
		return false, "", err
	}
	for _, name := range names {
		// SoftHSM takes a token's serial number from the end of its directory's name.
		if serial := unpadded(s.slot.info.SerialNumber); serial != "" &&
			strings.HasSuffix(strings.ReplaceAll(name, "-", ""), serial) && holdsNothing(dir, name) {
			return false, name, nil
		}
	}
	return false, "", like(ErrPIN, "%q already has a token %q that holds keys under another PIN", dir, label).
		WithHint("give that token's PIN, or choose another directory")
}

func initToken(ctx *pkcs11.Ctx, label, pin string) error {
	slots, err := listSlots(ctx)
	if err != nil {
		return err
	}
	free := slices.IndexFunc(slots, func(s slot) bool { return !s.has(pkcs11.CKF_TOKEN_INITIALIZED) })
	if free < 0 {
		return errors.New("SoftHSM offers no free slot")
	}
	officerPIN := rand.Text()
	if err := ctx.InitToken(slots[free].id, officerPIN, label); err != nil {
		return failed("C_InitToken", err)
	}
	s, err := openSession(ctx, slots[free])
	if err != nil {
		return err
	}
	defer s.close()
	if err := ctx.Login(s.handle, pkcs11.CKU_SO, officerPIN); err != nil {
		return failed("C_Login", err)
	}
	return failed("C_InitPIN", ctx.InitPIN(s.handle, pin))
}

// removeHalfMade runs before SoftHSM starts, so that it never reads a token that is partly written.
func removeHalfMade(dir string) error {
	marker := filepath.Join(dir, creatingFile)
	before, err := os.ReadFile(marker)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	names, err := tokenDirs(dir)
	if err != nil {
		return err
	}
	for _, name := range names {
		if !slices.Contains(strings.Split(string(before), "\n"), name) && holdsNothing(dir, name) {
			if err := os.RemoveAll(filepath.Join(dir, softHSMTokensDir, name)); err != nil {
				return fmt.Errorf("removing a half-made token: %w", err)
			}
		}
	}
	if err := atomicfile.SyncDir(filepath.Join(dir, softHSMTokensDir)); err != nil {
		return err
	}
	return os.Remove(marker)
}

func tokenDirs(dir string) ([]string, error) {
	entries, err := os.ReadDir(filepath.Join(dir, softHSMTokensDir))
	var names []string
	for _, entry := range entries {
		if entry.IsDir() {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

// holdsNothing reports whether a token's directory has only the files of a new token. The files
// are asked rather than the token, which shows its private objects only after a login.
func holdsNothing(dir, name string) bool {
	entries, err := os.ReadDir(filepath.Join(dir, softHSMTokensDir, name))
	return err == nil && !slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		return !slices.Contains([]string{headerFile, savedHeaderFile, "token.lock", "generation"}, entry.Name()) &&
			!strings.HasPrefix(entry.Name(), ".tmp-") // left by atomicfile
	})
}
