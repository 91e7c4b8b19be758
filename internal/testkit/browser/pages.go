package browser

import "strings"

// The methods in this file drive the appliance's pages, in either language. Those that submit a form and return no
// refusal fail the test on one.

// Answers maps the ids of questions to the ids of their answers.
type Answers = map[string]string

// Proof is the recovery code, or else the answers.
type Proof struct {
	Code    string
	Answers Answers
}

// View waits for the page to show a view, such as "sign-in", "register", "code", "account", "approve" or "failure".
func (b *Tab) View(name string) {
	b.t.Helper()
	b.WaitFor("main[data-view=" + name + "]")
}

// Press clicks the button with that data-action.
func (b *Tab) Press(action string) {
	b.t.Helper()
	b.Click("[data-action=" + action + "]")
}

// Tick clicks the checkbox with that name.
func (b *Tab) Tick(name string) {
	b.t.Helper()
	b.Click("input[name=" + name + "]")
}

// Settle waits for a submitted form to finish, and returns the code of the refusal that is shown, or "".
func (b *Tab) Settle() (refusal string) {
	b.t.Helper()
	b.Wait(`() => {
		window.settled = document.querySelector("main[data-view] [data-code]")?.dataset.code ?? "";
		return !document.querySelector("form.busy, main[data-view=leaving], main[data-view=gone]");
	}`)
	refusal, _ = evaluate[string](b, `() => window.settled`) // a program's page may have moved on, and had no refusal
	return refusal
}

// Try submits the form, and returns the code of the refusal, or "".
func (b *Tab) Try() (refusal string) {
	b.t.Helper()
	b.Click("button[type=submit]")
	return b.Settle()
}

// Submit submits the form.
func (b *Tab) Submit() {
	b.t.Helper()
	b.Refused("")
}

// Refused submits the form, which has to be refused with that code.
func (b *Tab) Refused(code string) {
	b.t.Helper()
	if got := b.Try(); got != code {
		b.t.Fatalf("the refusal is %q, not %q:\n%s", got, code, b.Text("main"))
	}
}

// Answer chooses answers.
func (b *Tab) Answer(answers Answers) {
	b.t.Helper()
	for question, answer := range answers {
		b.Fill("answer-"+question, answer)
	}
}

// SaveCode reads the recovery code that is shown, and goes on.
func (b *Tab) SaveCode() string {
	b.t.Helper()
	b.View("code")
	code := strings.Join(strings.Fields(b.Text("#recovery-code")), "")
	b.Tick("saved")
	b.Submit()
	return code
}

// Register makes an epass, with answers unless they are nil, and returns its recovery code. What follows is the
// approval if a program asks for one, and otherwise the account.
func (b *Tab) Register(username, password string, answers Answers) (code string) {
	b.t.Helper()
	b.View("register")
	b.Fill("username", username)
	b.Fill("new-password", password)
	if answers != nil {
		b.Tick("questions")
		b.Answer(answers)
	}
	b.Submit()
	return b.SaveCode()
}

// toSignIn leaves the view that a ticket opens with.
func (b *Tab) toSignIn() {
	b.t.Helper()
	b.WaitFor("main[data-view]")
	if !b.Has("main[data-view=sign-in]") {
		b.Press("sign-in")
	}
}

// TrySignIn is SignIn that returns the code of the refusal, or "".
func (b *Tab) TrySignIn(username, password string) (refusal string) {
	b.t.Helper()
	b.toSignIn()
	b.Fill("username", username)
	b.Fill("current-password", password)
	return b.Try()
}

// SignIn opens an epass. That also approves a request whose purpose is sign-in; any other needs Approve.
func (b *Tab) SignIn(username, password string) {
	b.t.Helper()
	if refusal := b.TrySignIn(username, password); refusal != "" {
		b.t.Fatalf("signing in was refused with %s:\n%s", refusal, b.Text("main"))
	}
}

// Prove goes from the first view of a recovery or a revocation to the second, and enters the proof there.
func (b *Tab) Prove(username string, proof Proof) {
	b.t.Helper()
	if b.Has("[name=username]") {
		b.Fill("username", username)
	}
	if proof.Code == "" && b.Has("[name=method]") {
		b.Click("[name=method][value=answers]")
	}
	b.Submit()
	if b.Answer(proof.Answers); proof.Code != "" {
		b.Fill("code", proof.Code)
	}
}

// Recover sets a new password and returns the new recovery code. With a recovery ticket, username is the new one.
// A program's request then needs Approve, whatever its purpose.
func (b *Tab) Recover(username string, proof Proof, password string) (code string) {
	b.t.Helper()
	if b.WaitFor("main[data-view]"); !b.Has("main[data-view=recover]") {
		b.toSignIn()
		b.Press("recover")
	}
	b.Prove(username, proof)
	if !b.Has("[name=username][readonly]") {
		b.Fill("username", username)
	}
	b.Fill("new-password", password)
	b.Submit()
	return b.SaveCode()
}

// Revoke ends an epass, from the front page or the account.
func (b *Tab) Revoke(username string, proof Proof) {
	b.t.Helper()
	b.Press("revoke")
	b.Prove(username, proof)
	b.Tick("understood")
	b.Submit()
	b.View("revoked")
}

// Approve signs the statement that is shown, and returns its visible text once the browser has left for the program.
func (b *Tab) Approve() (shown string) {
	b.t.Helper()
	b.View("approve")
	shown = b.Text("#statement")
	b.Submit()
	return shown
}

// Decline cancels a program's request.
func (b *Tab) Decline() {
	b.t.Helper()
	b.Press("decline")
	b.Settle()
}

// MBUN returns the number that the account's view shows.
func (b *Tab) MBUN() string {
	b.t.Helper()
	b.View("account")
	return b.Text("#mbun")
}
