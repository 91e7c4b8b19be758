package pkifile

import (
	"bytes"
	"encoding/base64"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// boundary matches a BEGIN or END line, also where mail has folded or quoted it or a word processor has changed
// its dashes.
var boundary = regexp.MustCompile(`^(BEGIN|END)[\s\x{a0}>]+([A-Z0-9][A-Z0-9#.\s\x{a0}>]{0,80}?)[-–—]`)

// nextBoundary finds the first boundary in text. It returns what stands before its dashes, and after its label.
func nextBoundary(text []byte) (before []byte, word, label string, after []byte) {
	const dashes = "-–—"
	for start := 0; start < len(text); start++ {
		if text[start] != '-' && text[start] != "–"[0] {
			continue
		}
		rest := bytes.TrimLeft(text[start:], dashes+" \r\n")
		skipped := len(text) - start - len(rest)
		if bytes.HasPrefix(rest, []byte("BEGIN")) || bytes.HasPrefix(rest, []byte("END")) {
			if m := boundary.FindSubmatch(rest[:min(len(rest), 128)]); m != nil {
				label = strings.Join(strings.Fields(strings.ReplaceAll(string(m[2]), ">", " ")), " ")
				return text[:start], string(m[1]), label, rest[len(m[0]):]
			}
		}
		start += max(skipped-1, 0)
	}
	return text, "", "", nil
}

// scanText finds the objects in PEM or bare base64. The text around PEM blocks may be in any code page.
func (s *scanner) scanText(text []byte) error {
	before, word, label, rest := nextBoundary(text)
	if word == "" {
		if der, ok := decodeBase64(before); ok && len(der) > 0 && der[0] == tagSequence {
			return s.scanDER(der)
		}
		return s.add(kindOfOther(text), nil)
	}
	for block := 1; word != ""; block++ {
		if word != "BEGIN" {
			return malformed("PEM block %d has an END line but no BEGIN line", block)
		}
		body, end, _, after := nextBoundary(rest)
		if end != "END" {
			return malformed("PEM block %d has no END line", block).WithHint("the file may have been cut short; get it again")
		}
		if err := s.scanBlock(block, label, bytes.TrimLeft(body, "-–—")); err != nil {
			return err
		}
		_, word, label, rest = nextBoundary(after)
	}
	return nil
}

func (s *scanner) scanBlock(number int, label string, body []byte) error {
	switch {
	case strings.HasPrefix(label, "OPENSSH"), strings.HasPrefix(label, "SSH2"):
		return s.add(kindSSHKey, nil)
	case strings.HasPrefix(label, "PGP"):
		return s.add(kindPGP, nil)
	case strings.HasSuffix(label, "PARAMETERS"):
		return s.add(kindParameters, nil)
	case strings.HasSuffix(label, "PRIVATE KEY") && bytes.Contains(body, []byte("Proc-Type:")):
		return s.add(kindEncryptedKey, nil)
	}
	der, ok := decodeBase64(body)
	whole, _, _, err := readElement(der, 0)
	switch {
	case strings.HasSuffix(label, "PRIVATE KEY") && (!ok || err != nil || kindOf(whole) == kindUnknown):
		return s.add(kindPrivateKey, nil)
	case !ok:
		return malformed("PEM block %d is not valid base64", number).WithHint("it was changed on its way; get it again")
	case err != nil:
		return malformed("PEM block %d is damaged: %v", number, err).WithHint("a line may be missing; get it again")
	case label == "TRUSTED CERTIFICATE": // OpenSSL's own settings follow the certificate
		der = whole
	}
	return s.scanDER(der)
}

// decodeBase64 ignores what carrying text adds: space of any kind, mail's quoting, and line ends escaped for JSON.
func decodeBase64(text []byte) ([]byte, bool) {
	clean := make([]byte, 0, len(text))
	for len(text) > 0 {
		r, n := utf8.DecodeRune(text)
		switch {
		case r >= 'a' && r <= 'z', r >= 'A' && r <= 'Z', r >= '0' && r <= '9', r == '+', r == '/':
			clean = append(clean, byte(r))
		case r == '\\' && len(text) > 1 && (text[1] == 'n' || text[1] == 'r'):
			n = 2
		case r == '=', r == '>', r == '\\', r == 0x1a, text[0] == 0xa0, unicode.IsSpace(r), unicode.Is(unicode.Cf, r):
		default:
			return nil, false
		}
		text = text[n:]
	}
	der, err := base64.RawStdEncoding.AppendDecode(nil, clean)
	return der, err == nil
}

// kindOfOther names some files that are brought by mistake.
func kindOfOther(data []byte) kind {
	start := bytes.ToLower(bytes.TrimLeft(data[:min(len(data), 256)], " \t\r\n"+byteOrderMark))
	for prefix, k := range map[string]kind{
		"<!doctype html": kindWebPage, "<html": kindWebPage, "{\\rtf": kindDocument, "%pdf": kindDocument,
		"pk\x03\x04": kindArchive, "\x1f\x8b": kindArchive, "ssh-": kindSSHKey, "ecdsa-sha2-": kindSSHKey,
	} {
		if bytes.HasPrefix(start, []byte(prefix)) {
			return k
		}
	}
	if bytes.HasPrefix(data, []byte("\xfe\xed\xfe\xed")) {
		return kindKeyStore
	}
	return kindUnknown
}
