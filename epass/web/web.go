// Package web serves the holders' pages. They are the same for everyone: all that is particular to a holder or a
// program happens in the browser.
package web

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"html/template"
	"maps"
	"net/http"
	"path"
	"slices"
	"strconv"

	"github.com/epassca/epassca/internal/base/tomlfile"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/protocol/holderapi"
)

const (
	// pagePolicy allows this origin's files and nothing else: no inline code, no markup from strings, no submitted form.
	pagePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
	// filePolicy applies to a file that is opened by itself, as an SVG logo can be: it gets no script and no origin.
	filePolicy = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; sandbox"
)

var (
	//go:embed assets
	assets embed.FS
	//go:embed page.html
	pageTemplate string

	mediaTypes = map[string]string{".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8"}
)

type file struct {
	mediaType string
	body      []byte
}

// site is never changed once it is made.
type site struct {
	page  file
	files map[string]file
	hsts  bool
}

// New returns the handler of the pages, for the epass service to pass on what is not its API.
func New(cfg *config.Config) (http.Handler, error) {
	logo, err := readLogo(cfg.Path(cfg.Pages.Logo))
	if err != nil {
		return nil, cfg.Locate(tomlfile.Key("pages.logo", err))
	}
	files := map[string]file{"logo": logo, "obvious.json": {"application/json", holderapi.ObviousJSON}}
	entries, err := assets.ReadDir("assets")
	if err != nil {
		return nil, err
	}
	var modules []string
	for _, entry := range entries {
		name := entry.Name()
		body, err := assets.ReadFile("assets/" + name)
		if err != nil {
			return nil, err
		}
		if files[name] = (file{mediaTypes[path.Ext(name)], body}); path.Ext(name) == ".js" {
			modules = append(modules, name)
		}
	}

	// The files' directory is named after their content, so they can be cached for good and versions never mix.
	digest := sha256.New()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		fmt.Fprintf(digest, "%s %x\n", name, sha256.Sum256(files[name].body))
	}
	dir := fmt.Sprintf("/assets/%x/", digest.Sum(nil)[:8])
	s := &site{files: map[string]file{}, hsts: cfg.Epass.URL.Scheme == "https" && !config.IsLoopback(cfg.Epass.URL.Hostname())}
	for name, f := range files {
		s.files[dir+name] = f
	}

	var page bytes.Buffer
	err = template.Must(template.New("").Parse(pageTemplate)).Execute(&page, map[string]any{
		"Name": holderapi.Text{English: cfg.Pages.NameEnglish, French: cfg.Pages.NameFrench}, "Assets": dir, "Modules": modules,
	})
	s.page = file{"text/html; charset=utf-8", page.Bytes()}
	return s, err
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", filePolicy)
	h.Set("Cache-Control", "no-store")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("X-Frame-Options", "DENY")
	if s.hsts {
		// RFC 6797. It covers every port of a host, so loopback is spared.
		h.Set("Strict-Transport-Security", "max-age=31536000")
	}
	f, found := s.files[r.URL.Path]
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		h.Set("Allow", "GET, HEAD")
		http.Error(w, "This address takes GET.\nCette adresse n’accepte que GET.", http.StatusMethodNotAllowed)
		return
	case r.URL.Path == "/":
		f = s.page
		h.Set("Content-Security-Policy", pagePolicy)
	case found:
		h.Set("Cache-Control", "public, max-age=31536000, immutable")
	default:
		http.Error(w, "There is no page at this address.\nIl n’y a aucune page à cette adresse.", http.StatusNotFound)
		return
	}
	h.Set("Content-Type", f.mediaType)
	h.Set("Content-Length", strconv.Itoa(len(f.body)))
	_, _ = w.Write(f.body) // the client has gone if this fails
}
