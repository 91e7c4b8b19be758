// Package browser drives a headless Chromium for tests and benchmarks. A failure ends the test, and so does a missing
// Chromium or axe-core.
package browser

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/epassca/epassca/internal/testkit/e2e"
)

// Tab is one tab of a browser. An uncaught exception or a breach of the content security policy in it fails the test.
type Tab struct {
	// Context is for chromedp's own functions.
	Context context.Context

	t         testing.TB
	mu        sync.Mutex
	requested []string
	faults    []string
}

// NewTab opens another tab in the same profile.
func (b *Tab) NewTab() *Tab { return newTab(b.Context, b.t, chromedp.WithNewWindow(true)) }

func newTab(parent context.Context, t testing.TB, options ...chromedp.ContextOption) *Tab {
	t.Helper()
	ctx, cancel := chromedp.NewContext(parent, options...)
	b := &Tab{Context: ctx, t: t}
	t.Cleanup(func() {
		cancel()
		for _, fault := range b.TakeFaults() {
			t.Errorf("in the browser: %s", fault)
		}
	})
	e2e.Must(t, chromedp.Listen(ctx, b.note))
	// Tests run side by side, and only one window can really have the focus.
	_, err := chromedp.Call(ctx, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true})
	e2e.Must(t, err)
	return b
}

func (b *Tab) note(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		b.requested = append(b.requested, e.Request.URL)
	case *runtime.EventExceptionThrown:
		text := e.ExceptionDetails.Text
		if thrown := e.ExceptionDetails.Exception; thrown != nil {
			text += " " + thrown.Description
		}
		b.faults = append(b.faults, text)
	case *log.EventEntryAdded:
		if e.Entry.Source == "security" {
			b.faults = append(b.faults, e.Entry.Text)
		}
	}
}

// TakeFaults returns the exceptions and policy breaches so far, which then no longer fail the test.
func (b *Tab) TakeFaults() (faults []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	faults, b.faults = b.faults, nil
	return faults
}

// Requested returns every URL that the tab has asked for, without fragments.
func (b *Tab) Requested() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.requested)
}

// Do runs chromedp's actions.
func (b *Tab) Do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.Context, e2e.Patience)
	defer cancel()
	e2e.Must(b.t, chromedp.Do(ctx, steps...))
}

// Go loads url as a new document, even if only its fragment differs from the present one's.
func (b *Tab) Go(url string) {
	b.t.Helper()
	if document, _, found := strings.Cut(url, "#"); found && strings.HasPrefix(b.URL(), document) {
		b.Do(chromedp.Navigate("about:blank"))
	}
	b.Do(chromedp.Navigate(url))
}

func evaluate[T any](b *Tab, function string, args ...any) (result T, err error) {
	encoded, err := json.Marshal(append([]any{}, args...))
	if err != nil {
		return result, err
	}
	ctx, cancel := context.WithTimeout(b.Context, e2e.Patience)
	defer cancel()
	script := fmt.Sprintf("(async () => JSON.stringify(await (%s)(...%s)) ?? 'null')()", function, encoded)
	text, err := chromedp.Run(ctx, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise))
	if err == nil {
		err = json.Unmarshal([]byte(text), &result)
	}
	return result, err
}

// Eval calls a JavaScript function in the page and awaits its result. Arguments and result travel as JSON.
func Eval[T any](b *Tab, function string, args ...any) T {
	b.t.Helper()
	result, err := evaluate[T](b, function, args...)
	e2e.Must(b.t, err)
	return result
}

// Wait waits, across navigations, until a JavaScript function returns true.
func (b *Tab) Wait(function string, args ...any) {
	b.t.Helper()
	for deadline := time.Now().Add(e2e.Patience); ; time.Sleep(20 * time.Millisecond) {
		if done, err := evaluate[bool](b, function, args...); done {
			return
		} else if time.Now().After(deadline) || b.Context.Err() != nil {
			b.t.Fatalf("waited in vain for %s with %q (%v) at %s:\n%s", function, args, err, b.URL(), b.Text("body"))
		}
	}
}

// WaitFor waits until an element matches selector.
func (b *Tab) WaitFor(selector string) {
	b.t.Helper()
	b.Wait(`s => document.querySelector(s) !== null`, selector)
}

// WaitURL waits until a document whose address starts with prefix has loaded.
func (b *Tab) WaitURL(prefix string) {
	b.t.Helper()
	b.Wait(`p => location.href.startsWith(p) && document.readyState === "complete"`, prefix)
}

// URL returns what the address bar holds.
func (b *Tab) URL() string { return Eval[string](b, `() => location.href`) }

// Has reports whether an element matches selector now.
func (b *Tab) Has(selector string) bool {
	return Eval[bool](b, `s => document.querySelector(s) !== null`, selector)
}

// Text returns the visible text of the first match, or "" if there is none.
func (b *Tab) Text(selector string) string {
	return Eval[string](b, `s => document.querySelector(s)?.innerText ?? ""`, selector)
}

// Says checks that the page shows each of texts.
func (b *Tab) Says(texts ...string) {
	b.t.Helper()
	page := b.Text("body")
	for _, text := range texts {
		if !strings.Contains(page, text) {
			b.t.Errorf("the page does not say %q:\n%s", text, page)
		}
	}
}

// Click clicks the first match with the mouse.
func (b *Tab) Click(selector string) {
	b.t.Helper()
	b.WaitFor(selector)
	at := Eval[[2]float64](b, `s => {
		const element = document.querySelector(s);
		element.scrollIntoView({block: "center"});
		const box = element.getBoundingClientRect();
		if (!box.width) throw new Error(s + " is hidden");
		return [box.x + box.width / 2, box.y + box.height / 2];
	}`, selector)
	b.Do(chromedp.MouseClickXY(at[0], at[1]))
}

// Fill replaces the text of the control with that name, as pasting would, or chooses the option with that value.
func (b *Tab) Fill(name, value string) {
	b.t.Helper()
	selector := fmt.Sprintf("[name=%q]", name)
	b.WaitFor(selector)
	typed := Eval[bool](b, `(s, value) => {
		const control = document.querySelector(s);
		control.focus();
		const select = control instanceof HTMLSelectElement;
		control.value = select ? value : "";
		if (select) control.dispatchEvent(new Event("change", {bubbles: true}));
		return !select;
	}`, selector, value)
	if typed && value != "" {
		_, err := chromedp.Call(b.Context, input.InsertText, input.InsertTextParams{Text: value})
		e2e.Must(b.t, err)
	}
}

// Keys presses keys, such as "\t" and "\r", wherever the focus is.
func (b *Tab) Keys(keys string) {
	b.t.Helper()
	b.Do(chromedp.KeyEvent(keys))
}
