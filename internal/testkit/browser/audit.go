package browser

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/epassca/epassca/internal/testkit/e2e"
)

const (
	desktopWidth = 900
	// phoneWidth is the narrowest that WCAG 2.2, criterion 1.4.10, asks for.
	phoneWidth = 320
)

var axeSource = sync.OnceValues(func() ([]byte, error) {
	return os.ReadFile(filepath.Join(e2e.Root(), "node_modules", "axe-core", "axe.min.js"))
})

// Findings returns what axe-core has against the page under WCAG 2.2 AA and its own best practices, and sideways
// scrolling too.
func (b *Tab) Findings() []string {
	b.t.Helper()
	if !Eval[bool](b, `() => "axe" in window`) {
		source, err := axeSource()
		if err != nil {
			b.t.Fatalf("%v: run 'npm ci'", err)
		}
		b.Do(chromedp.Evaluate[chromedp.Void](string(source)))
	}
	return Eval[[]string](b, `async () => {
		const runOnly = ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa", "best-practice"];
		const {violations} = await axe.run({runOnly, preload: false, resultTypes: ["violations"]});
		const found = violations.flatMap(v => v.nodes.map(n => v.id + " at " + n.target + ": " + n.failureSummary));
		const root = document.documentElement;
		return root.scrollWidth > root.clientWidth ? [...found, "the page scrolls sideways"] : found;
	}`)
}

// Look sets the window's width and the colour scheme.
func (b *Tab) Look(width int64, dark bool) {
	b.t.Helper()
	b.Do(chromedp.EmulateViewport(width, 700))
	scheme := &emulation.MediaFeature{Name: "prefers-color-scheme", Value: map[bool]string{false: "light", true: "dark"}[dark]}
	_, err := chromedp.Call(b.Context, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{scheme}})
	e2e.Must(b.t, err)
}

// Screenshot saves the whole page as name.png in the directory that EPASSCA_SCREENSHOTS names, if that is set.
func (b *Tab) Screenshot(name string) {
	b.t.Helper()
	dir := os.Getenv("EPASSCA_SCREENSHOTS")
	if dir == "" {
		return
	}
	ctx, cancel := context.WithTimeout(b.Context, e2e.Patience)
	defer cancel()
	png, err := chromedp.Run(ctx, chromedp.FullScreenshot(100))
	e2e.Must(b.t, err)
	e2e.Must(b.t, os.MkdirAll(dir, 0o755))
	e2e.Must(b.t, os.WriteFile(filepath.Join(dir, name+".png"), png, 0o644))
}

// Audit fails the test on any finding, first on a light desktop and then on a dark phone, and takes a screenshot of
// each. A page that switches language in place, as the appliance's do, is in its other language the second time.
func (b *Tab) Audit(name string) {
	b.t.Helper()
	check := func(look string) {
		b.t.Helper()
		name := name + "-" + look + "-" + Eval[string](b, `() => document.documentElement.lang`)
		if findings := b.Findings(); len(findings) > 0 {
			b.t.Errorf("%s:\n%s", name, strings.Join(findings, "\n"))
		}
		b.Screenshot(name)
	}
	const switchLanguage = `() => document.querySelector("button[type=button][data-action=language]")?.click()`
	b.Look(desktopWidth, false)
	check("desktop")
	Eval[any](b, switchLanguage)
	b.Look(phoneWidth, true)
	check("phone")
	Eval[any](b, switchLanguage)
	b.Look(desktopWidth, false)
}
