package browser

import (
	"context"
	"os"
	"os/exec"
	"slices"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/epassca/epassca/internal/testkit/e2e"
)

// shared is the Chromium behind Open. Starting one costs more than most tests, so it runs while any test uses it.
var shared struct {
	sync.Mutex
	users int
	ctx   context.Context
	stop  func()
}

// Open returns a tab, in English, with a new and empty profile: it shares no cookie, storage or cache with another.
func Open(t testing.TB) *Tab {
	t.Helper()
	return newTab(borrow(t), t, chromedp.WithNewBrowserContext())
}

func borrow(t testing.TB) context.Context {
	t.Helper()
	shared.Lock()
	defer shared.Unlock()
	if shared.users == 0 {
		shared.ctx, shared.stop = start(t)
	}
	shared.users++
	t.Cleanup(func() {
		shared.Lock()
		defer shared.Unlock()
		if shared.users--; shared.users == 0 {
			shared.stop()
		}
	})
	return shared.ctx
}

// Launch is Open in a Chromium of its own, with more options.
func Launch(t testing.TB, more ...chromedp.ExecAllocatorOption) *Tab {
	t.Helper()
	ctx, stop := start(t, more...)
	t.Cleanup(stop)
	return newTab(ctx, t, chromedp.WithNewWindow(true))
}

// Languages is an option of Launch that sets the user's languages, such as "fr-CA,en".
func Languages(tags string) chromedp.ExecAllocatorOption { return chromedp.Flag("accept-lang", tags) }

// start runs a Chromium that calls nobody, and resolves no name but localhost and those under it.
func start(t testing.TB, more ...chromedp.ExecAllocatorOption) (context.Context, func()) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short starts no Chromium")
	}
	path, err := exec.LookPath("chromium")
	e2e.Must(t, err)
	options := slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.WindowSize(desktopWidth, 900), chromedp.WSURLReadTimeout(e2e.Patience),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE *.localhost, EXCLUDE 127.0.0.1"),
		// Parts of Chromium's own window, which nobody sees here, are slow to start.
		chromedp.Flag("disable-features", "Translate,WebUIOmniboxPopup,WebUIOmniboxAimPopup,WebUIOmniboxFullPopup,InitialWebUI,"+
			"PreloadTopChromeWebUI,SpareRendererForSitePerProcess"),
		Languages("en-CA"),
	}, more)
	allocator, release := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, cancel := chromedp.NewContext(allocator)
	stop := func() { cancel(); release() }
	if err := chromedp.Do(ctx); err != nil {
		stop()
		t.Fatal(err)
	}
	return ctx, stop
}
