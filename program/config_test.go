package program

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"
)

// mapStore is enough of a Store for New.
type mapStore struct {
	Store
	values map[string][]byte
}

func (s mapStore) Get(_ context.Context, key string) ([]byte, error) { return s.values[key], nil }

func (s mapStore) Commit(_ context.Context, writes []Write) error {
	for _, w := range writes {
		s.values[w.Key] = w.New
	}
	return nil
}

func (mapStore) Prune(context.Context, time.Time) error { return nil }

func TestNewNamesWhatIsWrong(t *testing.T) {
	good, pki, _, _ := testConfig()
	store := mapStore{values: map[string][]byte{}}
	good.Store = store
	must(New(t.Context(), good))
	identifier := IdentifierFunc(func(context.Context, map[string]string) (string, error) { return "", ErrNoMatch })
	other, _, _, _ := testConfig()
	for want, edit := range map[string]func(*Config){
		"Config.Store":     func(c *Config) { c.Store = nil },
		"go together":      func(c *Config) { c.Identifier = identifier },
		"label of a":       func(c *Config) { c.Identifier, c.Questions = identifier, []Question{{Name: "a"}} },
		"an Identifier":    func(c *Config) { c.RecoveryTickets = true },
		"negative":         func(c *Config) { c.StatusMaxAge = -1 },
		"only on loopback": func(c *Config) { c.Keys.Origin = "http://tax.example" },
		"Keys.Signer":      func(c *Config) { c.Keys.Signer = other.Keys.Signer },
		"Keys.Decrypter":   func(c *Config) { c.Keys.Decrypter = other.Keys.Decrypter },
		"belongs to":       func(c *Config) { c.Keys.Name = "benefits" },
		"Trust.Roots":      func(c *Config) { c.Trust.Roots = pki.issue(nil, "/O=Others/CN=Root", isCA).chain },
		"Trust.EpassName":  func(c *Config) { c.Trust.EpassName = "/O=Us" },
	} {
		c, keys := good, *good.Keys
		c.Keys = &keys
		edit(&c)
		if _, err := New(t.Context(), c); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a refusal about %q", err, want)
		}
	}
	store.values["program"] = []byte(`{"format":2}`)
	if _, err := New(t.Context(), good); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("a newer store: %v", err)
	}
}

func TestEveryRefusalHasAPageInBothLanguages(t *testing.T) {
	c, _, _, _ := testConfig()
	c.Store, c.Log = mapStore{values: map[string][]byte{}}, slog.New(slog.DiscardHandler)
	ap := must(New(t.Context(), c))
	for code, status := range statuses {
		for accept, want := range map[string]string{"de, fr-CA;q=0.8, en;q=0.5": phrases["error."+code].French, "": phrases["error."+code].English} {
			r, w := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
			r.Header.Set("Accept-Language", accept)
			ap.refuse(w, r, &Error{Code: code, Message: "for the log"})
			if w.Code != status || want == "" || !strings.Contains(w.Body.String(), want) {
				t.Errorf("%s for %q: %d\n%s", code, accept, w.Code, w.Body)
			}
		}
	}
	for key, phrase := range phrases {
		if phrase.English == "" || phrase.French == "" {
			t.Errorf("%s lacks a language", key)
		}
	}
}

func FuzzLocalPath(f *testing.F) {
	for _, seed := range []string{"/a?b=c#d", "//other.example", `/\other.example`, "/\t/other.example", "https://other.example", ""} {
		f.Add(seed)
	}
	base := must(url.Parse("https://tax.example/epass/return"))
	f.Fuzz(func(t *testing.T, next string) {
		// As a browser reads it.
		path := strings.NewReplacer(`\`, "/", "\t", "", "\n", "", "\r", "").Replace(localPath(next))
		if u, err := base.Parse(path); strings.HasPrefix(path, "//") || (err == nil && u.Host != base.Host) {
			t.Errorf("%q leads away", next)
		}
	})
}
