package web

import (
	_ "embed"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

const (
	maxLogo = 256 << 10
	svgType = "image/svg+xml"
)

//go:embed logo.svg
var defaultLogo []byte

// readLogo tells an image's type by its content. An SVG is not cleaned: an <img> runs no script, and filePolicy
// covers one that is opened by itself.
func readLogo(path string) (file, error) {
	if path == "" {
		return file{svgType, defaultLogo}, nil
	}
	body, err := pkifile.Read(path, maxLogo)
	if err != nil {
		return file{}, err
	}
	if sniffed := http.DetectContentType(body); slices.Contains([]string{"image/png", "image/jpeg", "image/webp"}, sniffed) {
		return file{sniffed, body}, nil
	}
	if text, err := pkifile.Text(body); err == nil && isSVG(text) {
		return file{svgType, body}, nil
	}
	return file{}, fault.New(fault.Invalid, "bad-logo", "%s is not a PNG, JPEG or WebP image, nor a complete SVG with its xmlns", path)
}

func isSVG(text string) bool {
	decoder := xml.NewDecoder(strings.NewReader(text))
	// The text is UTF-8 by now, whatever it declares, and drawing programs declare entities of their own.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	decoder.Strict = false
	var root xml.Name
	for {
		token, err := decoder.Token()
		if err != nil {
			return errors.Is(err, io.EOF) && root.Local == "svg" && root.Space != ""
		}
		if start, ok := token.(xml.StartElement); ok && root.Local == "" {
			root = start.Name
		}
	}
}
