package epass_test

import (
	"crypto/ecdsa"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

func listed(t *testing.T, node http.Handler) []holderapi.Program {
	t.Helper()
	var list holderapi.ProgramList
	catest.Must(t, json.Unmarshal(serve(node, httptest.NewRequest(http.MethodGet, holderapi.PathPrograms, nil)).Body.Bytes(), &list))
	return list.Programs
}

func TestTicketsStopInFlight(t *testing.T) {
	r := newRig(t)
	request := epasstest.NewHolder("alice").Register(r.Ticket())
	disable := func(disabled bool) {
		_, err := r.Service.SetProgramDisabled(t.Context(), "tax", disabled)
		catest.Must(t, err)
	}
	r.db.beforeAccountWrite(func() { disable(true) })
	r.want(t, "program-disabled", request)
	r.want(t, "program-disabled", request)
	disable(false)
	r.want(t, "ok", request)

	signing, _, requests := epasstest.ProgramKeys()
	r.db.beforeAccountWrite(func() {
		_, err := r.Service.ReplaceProgramKeys(t.Context(), "tax", requests, false)
		catest.Must(t, err)
	})
	r.want(t, "bad-ticket", epasstest.NewHolder("bob").Register(r.Ticket()))
	r.Program.Signer = signing
	r.register(t, "bob")
	if old := first(r.Store.Status(t.Context(), store.SerialOf(r.Program.EncryptionCertificate.SerialNumber))); ca.Reason(old.Revocation.Reason) != ca.Superseded {
		t.Errorf("the old certificate: %+v", old)
	}
}

func TestProgramFollowsItsCertificate(t *testing.T) {
	r := newRig(t)
	set := func(reason ca.Reason) {
		_, _, err := r.CA.SetStatus(t.Context(), store.SerialOf(r.Program.SigningCertificate.SerialNumber), reason)
		catest.Must(t, err)
	}
	for _, end := range []func(){func() { set(ca.CertificateHold) }, func() { r.Advance(4 * year) }} {
		if list := listed(t, r.nodes[0]); len(list) != 1 {
			t.Errorf("listed: %v", list)
		}
		end()
		r.Advance(5 * time.Second)
		r.want(t, "program-disabled", epasstest.NewHolder("alice").Register(r.Ticket()))
		if list := listed(t, r.nodes[0]); len(list) != 0 {
			t.Errorf("still listed: %v", list)
		}
		set(ca.RemoveFromCRL)
		r.Advance(5 * time.Second)
	}
}

func TestPublicList(t *testing.T) {
	r := newRig(t)
	listed(t, r.nodes[0])
	listed(t, r.nodes[1])
	keys := r.AddProgram(t, epass.ProgramSettings{Name: "parks", Origin: "https://Parks.example/", NameFrench: "Parcs <b>"})
	_, err := r.Service.SetProgramDisabled(t.Context(), "tax", true)
	catest.Must(t, err)
	for _, node := range r.nodes {
		list := listed(t, node)
		if len(list) != 1 || list[0].Origin != "https://parks.example" || list[0].DisplayName != (holderapi.Text{English: "Parcs <b>", French: "Parcs <b>"}) ||
			!slices.Equal(list[0].SigningKey, first(keys.Signer.Public().(*ecdsa.PublicKey).Bytes())) ||
			!slices.Equal(list[0].EncryptionKey, keys.Decrypter.PublicKey().Bytes()) {
			t.Errorf("got %+v", list)
		}
		r.Advance(5 * time.Second) // for the node that did not make the change
	}
}

func TestRegistryRefusals(t *testing.T) {
	r := newRig(t)
	_, _, keys := epasstest.ProgramKeys()
	good := epass.ProgramSettings{Name: "parks", Origin: "https://parks.example"}
	before := first(r.Store.Counts(t.Context()))
	forged := slices.Clone(keys.Signing)
	forged[len(forged)-1] ^= 1
	for _, c := range []struct {
		code string
		edit func(*epass.ProgramSettings, *epass.ProgramKeys)
	}{
		{"program-exists", func(s *epass.ProgramSettings, _ *epass.ProgramKeys) { s.Name = "tax" }},
		{"bad-program-name", func(s *epass.ProgramSettings, _ *epass.ProgramKeys) { s.Name = "../x" }},
		{"bad-program-name", func(s *epass.ProgramSettings, _ *epass.ProgramKeys) { s.NameFrench = "a\u202Eb" }},
		{"bad-program-name", func(s *epass.ProgramSettings, _ *epass.ProgramKeys) { s.NameEnglish = strings.Repeat("a", 101) }},
		{"bad-url", func(s *epass.ProgramSettings, _ *epass.ProgramKeys) { s.Origin = "http://parks.example" }},
		{"key-reused", func(_ *epass.ProgramSettings, k *epass.ProgramKeys) { k.Encryption = k.Signing }},
		{"bad-request", func(_ *epass.ProgramSettings, k *epass.ProgramKeys) { k.Encryption = nil }},
		{"bad-signature", func(_ *epass.ProgramSettings, k *epass.ProgramKeys) { k.Signing = forged }},
	} {
		settings, requests := good, keys
		c.edit(&settings, &requests)
		if _, err := r.Service.AddProgram(t.Context(), settings, requests); fault.Code(err) != c.code {
			t.Errorf("got %v, want %s", err, c.code)
		}
	}
	if after := first(r.Store.Counts(t.Context())); after != before {
		t.Errorf("refusals left %+v, from %+v", after, before)
	}
	_, err := r.Service.AddProgram(t.Context(), good, keys)
	catest.Must(t, err)
	if _, err := r.Service.ReplaceProgramKeys(t.Context(), "parks", keys, true); fault.Code(err) != "key-reused" {
		t.Errorf("keeping compromised keys: %v", err)
	}
}
