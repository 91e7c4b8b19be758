// Package walk takes a new holder through the sample service without a browser, for the demo.
package walk

import (
	"context"
	"errors"
	"fmt"
	"html"
	"net/url"
	"strings"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/examples/addresschange/service"
	"github.com/epassca/epassca/internal/daemon/demo/visitor"
)

// Outcome is what a walk leaves.
type Outcome struct {
	Epass        *holder.Epass
	RecoveryCode string
	// Address is the new one, as the service shows it.
	Address string
	// Receipt is the number of the signed form, and Evidence the copy that program.VerifyEvidence checks.
	Receipt, Evidence string
}

const newStreet = "42 Demonstration Drive"

// Run identifies as service.Sample at origin, registers an epass, enrols it and changes the address. It tells step
// what it has done, a sentence at a time.
func Run(ctx context.Context, origin string, client *holder.Client, username, password string, step func(string)) (*Outcome, error) {
	w := &walk{ctx: ctx, browser: visitor.New(nil), client: client}
	defer w.browser.Client.CloseIdleConnections()
	o := &Outcome{RecoveryCode: holder.NewRecoveryCode()}

	answers := url.Values{}
	for _, answer := range service.Sample() {
		answers.Set(answer.Name, answer.Value)
	}
	request, err := w.submit(origin+"/epass/enrol?next=/address", answers)
	if err != nil {
		return nil, fmt.Errorf("identifying: %w", err)
	}
	step("Answered the program's four questions, and got a ticket that names nobody.")

	o.Epass, err = client.Register(ctx, holder.Registration{
		Ticket: request.RegistrationTicket, Username: username, Password: password, RecoveryCode: o.RecoveryCode,
	})
	if err != nil {
		return nil, fmt.Errorf("registering: %w", err)
	}
	step("Registered the epass " + o.Epass.MBUN + ".")

	if _, err := w.approve(request, o.Epass); err != nil {
		return nil, fmt.Errorf("enrolling: %w", err)
	}
	step("Signed the enrolment. The program now maps that MBUN to its own record.")

	if err := w.move(origin, o); err != nil {
		return nil, fmt.Errorf("changing the address: %w", err)
	}
	step("Signed a change of address to " + o.Address + ". The receipt is " + o.Receipt + ".")
	return o, nil
}

type walk struct {
	ctx     context.Context
	browser *visitor.Visitor
	client  *holder.Client
}

func succeeded(p *visitor.Page, err error) (*visitor.Page, error) {
	if err != nil {
		return nil, err
	}
	return p, p.Err()
}

// submit posts a form that leads to a request for a signature.
func (w *walk) submit(address string, form url.Values) (*holder.Request, error) {
	p, err := succeeded(w.browser.Post(w.ctx, address, form))
	if err != nil {
		return nil, err
	}
	return w.client.ReadRequest(w.ctx, p.Link)
}

func (w *walk) approve(request *holder.Request, e *holder.Epass) (*visitor.Page, error) {
	link, err := request.Approve(e)
	if err != nil {
		return nil, err
	}
	return succeeded(w.browser.Open(w.ctx, link))
}

func (w *walk) move(origin string, o *Outcome) error {
	request, err := w.submit(origin+"/address/change", url.Values{
		"street": {newStreet}, "city": {"Exampleville"}, "province": {"NS"}, "postal-code": {"b0x0x0"},
	})
	if err != nil {
		return err
	}
	receipt, err := w.approve(request, o.Epass)
	if err != nil {
		return err
	}
	copied, err := succeeded(w.browser.Open(w.ctx, origin+"/receipt/download?"+receipt.URL.RawQuery))
	if err != nil {
		return err
	}
	shown, err := succeeded(w.browser.Open(w.ctx, origin+"/address"))
	if err != nil {
		return err
	}
	_, rest, _ := strings.Cut(shown.Body, "</strong><br>")
	lines, _, _ := strings.Cut(rest, "</address>")
	o.Address = strings.Join(strings.Fields(html.UnescapeString(strings.ReplaceAll(lines, "<br>", ", "))), " ")
	if !strings.HasPrefix(o.Address, newStreet) {
		return errors.New("the service does not show the new address")
	}
	o.Receipt, o.Evidence = receipt.URL.Query().Get("evidence"), copied.Body
	return nil
}
