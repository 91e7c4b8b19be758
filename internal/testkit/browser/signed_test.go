package browser_test

import (
	"errors"
	"net/http"
	"testing"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/protocol/holderapi"
)

func TestSigningInMarksAnOlderAccount(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	firstRelease := func(w http.ResponseWriter, r *http.Request, daemon http.Handler) {
		r.Header.Del(holderapi.ProtocolHeader)
		r.Header.Del(holderapi.CurrentSignatureHeader)
		daemon.ServeHTTP(w, r)
	}
	w.Intercept(firstRelease)
	w.account(username, password, nil)
	w.Intercept(nil)
	b := w.open("")
	b.SignIn(username, password)
	b.Says("None to show")
	w.Intercept(firstRelease)
	if _, err := w.client.Renew(t.Context(), username, password); !errors.Is(err, &holder.Error{Code: "client-too-old"}) {
		t.Errorf("an unsigned renewal: %v", err)
	}
}
