package daemon

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/backup"
	"github.com/epassca/epassca/internal/base/period"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/authentic"
	"github.com/epassca/epassca/internal/store/storetest"
	"github.com/epassca/epassca/internal/testkit/catest"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// initialised makes an appliance as init does, and returns its database as a writer has it, and no token. The installed
// SoftHSM library serves one directory at a time, so a test that calls this cannot be parallel.
func initialised(t *testing.T) ca.Options {
	defaults := catest.Config(t)
	cfg, err := Init(t.Context(), InitOptions{Dir: filepath.Join(t.TempDir(), "ca"), SoftHSM: true, Choices: config.Choices{
		PublicURL: defaults.Public.URL, EpassURL: defaults.Epass.URL, BaseName: "/O=Test", Policies: []string{"2.999.1"},
		RootAlgorithm: hsm.P256, IssuingAlgorithm: hsm.P256, RootValidity: period.Years(25), IssuingValidity: period.Years(10),
	}})
	catest.Must(t, err)
	db, err := openStore(t.Context(), cfg, false)
	catest.Must(t, err)
	t.Cleanup(func() { catest.Must(t, db.Close()) })
	return ca.Options{Config: cfg, Store: db, Log: slog.New(slog.DiscardHandler)}
}

func TestRestoreRefusesANewBackupWhoseAnchorWasRemoved(t *testing.T) {
	ctx, o := t.Context(), initialised(t)
	restore := func() error {
		token, err := openToken(ctx, o.Config, nil, nil, o.Log)
		catest.Must(t, err)
		// The daemon that takes the backup was running before the writer came.
		var data bytes.Buffer
		err = backup.Source{Config: o.Config, Store: unnoted{store.Restrict(o.Store)}, Token: token, Now: time.Now}.Write(ctx, &data)
		file := filepath.Join(t.TempDir(), "backup")
		catest.Must(t, errors.Join(err, token.Close(), os.WriteFile(file, data.Bytes(), 0o600)))
		_, err = Restore(ctx, RestoreOptions{Dir: filepath.Join(t.TempDir(), "ca"), From: file, SoftHSMFrom: o.Config.Path(softHSMDir)})
		return err
	}
	catest.Must(t, restore())

	// Without their tags too, the records are just what the first release would have left.
	change := store.Change{Audit: storetest.Registration(0).Audit}
	for _, record := range storetest.Collect(t, o.Store.Export(ctx)) {
		if d, ok := record.(store.Document); ok && d.Kind == "anchor" {
			change.RemoveDocuments = append(change.RemoveDocuments, d)
		} else if ok {
			d.Tag = nil
			change.Documents = append(change.Documents, d)
		}
	}
	catest.Must(t, o.Store.Commit(ctx, &change))
	if err := restore(); !errors.Is(err, authentic.ErrRolledBack) {
		t.Errorf("got %v", err)
	}
}

// unnoted drops the note that a backup was taken, which would have no tag.
type unnoted struct{ store.Store }

func (unnoted) Write(context.Context, *store.Edit) error { return nil }

func TestStatusTokenIsNotMadeFromAChangedHierarchy(t *testing.T) {
	ctx, o := t.Context(), initialised(t)
	uri, err := hsm.ParseURI(o.Config.Token.URI)
	pin, pinErr := pkifile.ReadSecret(pinFile(o.Config))
	catest.Must(t, errors.Join(err, pinErr))
	token := hsm.Config{URI: uri, PIN: pin, SoftHSMDir: o.Config.Path(softHSMDir), Timeout: time.Minute}
	if issuers, err := copyResponders(ctx, o, token, filepath.Join(t.TempDir(), "softhsm")); err != nil || len(issuers) == 0 {
		t.Fatalf("the genuine hierarchy gave %q, %v", issuers, err)
	}

	d, err := o.Store.Document(ctx, "ca", "hierarchy")
	catest.Must(t, err)
	d.Value = append(d.Value, ' ') // nothing but the tag can object to this
	catest.Must(t, o.Store.Commit(ctx, &store.Change{Documents: []store.Document{d}, Audit: storetest.Registration(0).Audit}))
	to := filepath.Join(t.TempDir(), "softhsm")
	if _, err := copyResponders(ctx, o, token, to); !errors.Is(err, authentic.ErrForged) {
		t.Errorf("got %v", err)
	}
	if _, err := os.Stat(to); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("something was copied: %v", err)
	}
}

var encodedRun = regexp.MustCompile(`[A-Za-z0-9+/]{64,}`)

// holdsPrivateKey looks for PKCS#8, SEC 1 and PKCS#1 at every offset, and again under base64 and hexadecimal.
func holdsPrivateKey(data []byte) bool {
	for i := range data {
		input := cryptobyte.String(data[i:])
		var der cryptobyte.String
		if !input.ReadASN1Element(&der, asn1.SEQUENCE) {
			continue
		}
		_, pkcs8 := x509.ParsePKCS8PrivateKey(der)
		_, sec1 := x509.ParseECPrivateKey(der)
		_, pkcs1 := x509.ParsePKCS1PrivateKey(der)
		if pkcs8 == nil || sec1 == nil || pkcs1 == nil {
			return true
		}
	}
	return slices.ContainsFunc(encodedRun.FindAll(data, -1), func(run []byte) bool {
		fromBase64, _ := base64.RawStdEncoding.AppendDecode(nil, run) // what comes before an error will do
		fromHex, _ := hex.AppendDecode(nil, run)
		return holdsPrivateKey(fromBase64) || holdsPrivateKey(fromHex)
	})
}

func TestDatabaseThiefCannotSignAnything(t *testing.T) {
	o := initialised(t)
	file, err := os.ReadFile(o.Config.Path(o.Config.Database.Path))
	if catest.Must(t, err); holdsPrivateKey(file) {
		t.Error("the database holds a private key")
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	catest.Must(t, err)
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if catest.Must(t, err); !holdsPrivateKey(fmt.Appendf(nil, `{"key":%q}`, base64.StdEncoding.EncodeToString(der))) {
		t.Error("the search misses a key in a record")
	}

	// The thief can leave out the check of the records, but has only a token of their own.
	o.Token = softhsmtest.Open(t)
	if _, err := ca.Open(t.Context(), o); !errors.Is(err, hsm.ErrKeyNotFound) {
		t.Errorf("the CA opens with another token: %v", err)
	}
}
