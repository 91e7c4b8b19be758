package web

import (
	"bytes"
	"image"
	"image/png"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/period"
	"github.com/epassca/epassca/internal/config"
)

// open makes the handler of an appliance with those settings under [pages], and a file named logo.
func open(t *testing.T, epassURL, settings string, logo []byte) (http.Handler, error) {
	t.Helper()
	u, err := config.ParseURL(epassURL)
	if err != nil {
		t.Fatal(err)
	}
	text, err := config.Render(config.Choices{
		TokenURI: "pkcs11:token=a", PublicURL: config.URL{Scheme: "http", Host: "pki.example"}, EpassURL: u, BaseName: "/O=Example",
		Policies: []string{"2.999.1"}, RootAlgorithm: hsm.P384, IssuingAlgorithm: hsm.P256, RootValidity: period.Years(25), IssuingValidity: period.Years(10),
	})
	dir := t.TempDir()
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, "logo"), logo, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	cfg, err := config.Parse(dir, strings.Replace(text, "[pages]\n", "[pages]\n"+settings+"\n", 1))
	if err != nil {
		return nil, err
	}
	return New(cfg)
}

func send(h http.Handler, method, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(method, target, nil))
	return w
}

func assetsOf(h http.Handler) string {
	return regexp.MustCompile(`/assets/\w+/`).FindString(send(h, http.MethodGet, "/").Body.String())
}

func TestEveryResponseIsGuarded(t *testing.T) {
	h, err := open(t, "https://epass.example", "", nil)
	if err != nil {
		t.Fatal(err)
	}
	dir := assetsOf(h)
	for _, c := range []struct {
		method, target, mediaType string
		status                    int
		cached                    bool
	}{
		{"GET", "/", "text/html", 200, false}, {"HEAD", "/?from=mail", "text/html", 200, false},
		{"GET", dir + "main.js", "text/javascript", 200, true}, {"GET", dir + "style.css", "text/css", 200, true},
		{"GET", dir + "logo", "image/svg+xml", 200, true}, {"GET", dir + "obvious.json", "application/json", 200, true},
		{"GET", dir, "text/plain", 404, false}, {"GET", "/assets/0000000000000000/main.js", "text/plain", 404, false},
		{"GET", dir + "../../page.html", "text/plain", 404, false}, {"POST", "/", "text/plain", 405, false},
	} {
		w := send(h, c.method, c.target)
		if w.Code != c.status || strings.Contains(w.Header().Get("Cache-Control"), "immutable") != c.cached {
			t.Errorf("%+v: got %d, %v", c, w.Code, w.Header())
		}
		for name, want := range map[string]string{
			"Content-Type": c.mediaType, "Content-Security-Policy": "default-src 'none'", "Referrer-Policy": "no-referrer",
			"Cross-Origin-Opener-Policy": "same-origin", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY",
			"Strict-Transport-Security": "max-age=",
		} {
			if got := w.Header().Get(name); !strings.HasPrefix(got, want) {
				t.Errorf("%+v: %s is %q", c, name, got)
			}
		}
	}
	if h, err = open(t, "https://localhost:8443", "", nil); err != nil {
		t.Fatal(err)
	}
	if send(h, http.MethodGet, "/").Header().Get("Strict-Transport-Security") != "" {
		t.Error("HSTS on localhost would break every plain HTTP server there")
	}
}

func TestLogo(t *testing.T) {
	var picture bytes.Buffer
	if err := png.Encode(&picture, image.NewGray(image.Rect(0, 0, 1, 1))); err != nil {
		t.Fatal(err)
	}
	const svg = `<svg xmlns="http://www.w3.org/2000/svg"><title>é</title></svg>`
	dirs := map[string]bool{}
	for logo, want := range map[string]string{
		picture.String(): "image/png", svg: svgType, "\ufeff" + svg + "\r\n": svgType,
		`<?xml version="1.0" encoding="ISO-8859-1"?><!DOCTYPE svg [<!ENTITY ns "http://www.w3.org/2000/svg">]><svg xmlns="&ns;"/>`: svgType,
		"": "", "<svg/>": "", svg[:50]: "", "<html><body>" + svg: "", "GIF89a": "", svg + strings.Repeat(" ", maxLogo): "",
	} {
		h, err := open(t, "https://epass.example", `logo = "logo"`, []byte(logo))
		if want == "" {
			if err == nil || !strings.Contains(err.Error(), "pages.logo") {
				t.Errorf("%.60q: %v", logo, err)
			}
			continue
		} else if err != nil {
			t.Fatalf("%.60q: %v", logo, err)
		}
		dir := assetsOf(h)
		if w := send(h, http.MethodGet, dir+"logo"); w.Header().Get("Content-Type") != want || w.Body.String() != logo || dirs[dir] {
			t.Errorf("%.60q at %s: %v", logo, dir, w.Header())
		}
		dirs[dir] = true
	}
}

func TestBadSettings(t *testing.T) {
	for setting, want := range map[string]string{
		`logo = "missing.png"`: "missing.png", `name_en = " "`: "pages.name_en", `name_fr = "a\nb"`: "pages.name_fr",
		`name_en = "a\u202Eb"`: "pages.name_en", `name_en = "` + strings.Repeat("é", 81) + `"`: "1 to 80",
	} {
		if _, err := open(t, "https://epass.example", setting, nil); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "line ") {
			t.Errorf("%s: %v", setting, err)
		}
	}
}
