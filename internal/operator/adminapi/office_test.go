package adminapi

import (
	"crypto/x509"
	"encoding/json"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/operator/access"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/serve/problem"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

// office is a board with an officer, an auditor, and the epass service. Its program, "tax", may send recovery tickets.
type office struct {
	board
	desk, books *person
	public      *epasstest.Fixture
}

func newOffice(t *testing.T, quorum int) office {
	r := newRig(t, func(o *ca.Options) {
		o.Config.Epass.URL, o.Config.Public.URL = config.URL{Scheme: "https", Host: "epass.example.org"}, config.URL{Scheme: "http", Host: "192.0.2.7:8080"}
		o.Config.Admin.Listen, o.Config.Admin.Hosts, o.Config.Epass.RateLimit = ":8444", []string{"ops.example.net"}, 0
	})
	o := office{
		board{r, r.add("one", access.Administrator), r.add("two", access.Administrator), r.add("three", access.Administrator)},
		r.add("desk", access.Officer), r.add("books", access.Auditor), r.serveEpass(),
	}
	r.must(r.try(r.socket, "quorum/set", Quorum{Approvals: quorum}))
	return o
}

func (r *rig) serveEpass() *epasstest.Fixture {
	f := &epasstest.Fixture{Fixture: r.Fixture}
	r.must(epass.Setup(r.Context(), f.EpassOptions(), f.Seed))
	f.Service = f.Node(r.T)
	f.Program = f.AddProgram(r.T, epass.ProgramSettings{Name: "tax", Origin: "https://tax.example", RecoveryTickets: true})
	r.backend.Epass = f.Service
	return f
}

// approved runs a request that has to wait for the quorum first.
func (o office) approved(operation string, in any) {
	o.Helper()
	o.ask(operation, in, o.one, o.two)
	o.must(o.try(o.socket, operation, in))
}

// send makes a holder's request, and returns the code of its problem or "".
func (o office) send(request epasstest.Request) (code string, e holderapi.Epass) {
	w := httptest.NewRecorder()
	o.public.Service.Handler(nil).ServeHTTP(w, request.HTTP(""))
	var doc problem.Document
	_, _ = json.Unmarshal(w.Body.Bytes(), &doc), json.Unmarshal(w.Body.Bytes(), &e) // it is one or the other
	return strings.TrimPrefix(doc.Type, problem.TypePrefix), e
}

func (o office) answer(want string, request epasstest.Request) holderapi.Epass {
	o.Helper()
	code, e := o.send(request)
	if code != want {
		o.Fatalf("%s: got %q, want %q", request.Path, code, want)
	}
	return e
}

func (o office) register(username string) (epasstest.Holder, AccountRequest) {
	h := epasstest.NewHolder(username).WithAnswers()
	return h, AccountRequest{MBUN: o.answer("", h.Register(o.public.Ticket())).MBUN}
}

// guess repeats a wrong guess until it gets no verdict, and counts the verdicts.
func (o office) guess(request epasstest.Request) (n int) {
	for ; ; n++ {
		if code, _ := o.send(request); !strings.HasPrefix(code, "wrong-") {
			return n
		}
	}
}

// leaf issues a certificate past the API, as any earlier release might have.
func (r *rig) leaf(profile string, request []byte) string {
	csr, err := x509.ParseCertificateRequest(request)
	r.must(err)
	signed, err := r.CA.Issue(r.Context(), ca.Request{Profile: profile, CSR: csr})
	r.must(err)
	return signed.Serial.String()
}

// revokeUnrecorded revokes for keyCompromise and blocks nothing, as the first release did with an epass.
func (r *rig) revokeUnrecorded(serial string) {
	status, err := r.Store.Status(r.Context(), serialOf(serial))
	r.must(err)
	status.Revocation = store.Revocation{At: r.CA.Now(), Reason: int(ca.KeyCompromise)}
	r.must(r.CA.Commit(r.Context(), &store.Change{Statuses: []store.Status{status}, Audit: []audit.Entry{audit.New(r.Context(), r.CA.Now(), "cert.revoke", nil)}}))
}

func serialIn(cert *x509.Certificate) string { return store.SerialOf(cert.SerialNumber).String() }

func newProgram(name string, recoveryTickets bool) ProgramAddRequest {
	_, _, keys := epasstest.ProgramKeys()
	return ProgramAddRequest{epass.ProgramSettings{Name: name, Origin: "https://" + name + ".example", RecoveryTickets: recoveryTickets}, keys}
}

func newKeys(name string) ProgramKeysRequest {
	return ProgramKeysRequest{Name: name, ProgramKeys: newProgram(name, false).ProgramKeys}
}

func permit(name string, recoveryTickets bool) ProgramSetRequest {
	return ProgramSetRequest{Name: name, RecoveryTickets: &recoveryTickets}
}

func partnerOrder(request []byte) ca.CrossOrder {
	return ca.CrossOrder{Partner: request, Agreement: "name = 'partner'\nvalidity = '1y'\npath_length = 1\npermitted = ['dn:/O=Partner']\n[[map]]\nours = '2.999.1'\ntheirs = '2.999.2'\n"}
}
