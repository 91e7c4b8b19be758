package der

import (
	stdasn1 "encoding/asn1"
	"math/bits"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// MaxHeader is the most bytes that a tag and a length take.
const MaxHeader = 10

// lengthOctets returns how many octets follow the first in the length of that much content.
func lengthOctets(content int) int {
	if content < 0x80 {
		return 0
	}
	return (bits.Len(uint(content)) + 7) / 8
}

// Size returns the size of an element with that much content.
func Size(content int) int { return 2 + lengthOctets(content) + content }

// AppendHeader appends the tag and the length of an element with that much content.
func AppendHeader(b []byte, tag asn1.Tag, content int) []byte {
	octets := lengthOctets(content)
	if octets == 0 {
		return append(b, byte(tag), byte(content))
	}
	b = append(b, byte(tag), 0x80|byte(octets))
	for i := octets - 1; i >= 0; i-- {
		b = append(b, byte(content>>(8*i)))
	}
	return b
}

// Element returns an element whose content is parts, joined. A nil part stands for an absent field.
func Element(tag asn1.Tag, parts ...[]byte) []byte {
	content := 0
	for _, part := range parts {
		content += len(part)
	}
	b := AppendHeader(make([]byte, 0, Size(content)), tag, content)
	for _, part := range parts {
		b = append(b, part...)
	}
	return b
}

// Sequence returns a SEQUENCE of parts.
func Sequence(parts ...[]byte) []byte { return Element(asn1.SEQUENCE, parts...) }

// BitString returns a BIT STRING of whole octets.
func BitString(octets []byte) []byte { return Element(asn1.BIT_STRING, []byte{0}, octets) }

// Uint returns an INTEGER under tag.
func Uint(tag asn1.Tag, n uint64) []byte {
	size := bits.Len64(n)/8 + 1 // with room for the sign
	b := AppendHeader(make([]byte, 0, Size(size)), tag, size)
	for i := size - 1; i >= 0; i-- {
		b = append(b, byte(n>>(8*i)))
	}
	return b
}

// OID returns an OBJECT IDENTIFIER. It is for constants, and panics if id is not valid.
func OID(id stdasn1.ObjectIdentifier) []byte {
	var b cryptobyte.Builder
	b.AddASN1ObjectIdentifier(id)
	return b.BytesOrPanic()
}

// AppendTime appends a Time: a UTCTime before 2050, and then a GeneralizedTime (RFC 5280 section 4.1.2.5).
func AppendTime(b []byte, t time.Time) []byte {
	if t.Year() < 2050 {
		return t.UTC().AppendFormat(append(b, byte(asn1.UTCTime), 13), "060102150405Z")
	}
	return t.UTC().AppendFormat(append(b, byte(asn1.GeneralizedTime), 15), "20060102150405Z")
}

// Writer appends DER to one buffer. Unlike Element and cryptobyte.Builder, it allocates nothing for a nested element.
type Writer []byte

// Open starts an element and returns the mark that Close needs, which is where the content starts.
func (w *Writer) Open(tag asn1.Tag) int {
	*w = append(*w, byte(tag), 0)
	return len(*w)
}

// Close ends the elements at marks, innermost first.
func (w *Writer) Close(marks ...int) {
	for _, mark := range marks {
		content := len(*w) - mark
		if content < 0x80 {
			(*w)[mark-1] = byte(content)
			continue
		}
		// Open left one octet for the length. Move the content up, and write the header again before it.
		var padding [MaxHeader]byte
		octets := lengthOctets(content)
		*w = append(*w, padding[:octets]...)
		b := *w
		copy(b[mark+octets:], b[mark:])
		AppendHeader(b[:mark-2], asn1.Tag(b[mark-2]), content)
	}
}

// Put appends a whole element.
func Put[T string | []byte](w *Writer, tag asn1.Tag, content T) {
	mark := w.Open(tag)
	*w = append(*w, content...)
	w.Close(mark)
}

// GeneralizedTime appends t in whole seconds, rounded down.
func (w *Writer) GeneralizedTime(t time.Time) {
	mark := w.Open(asn1.GeneralizedTime)
	*w = t.UTC().AppendFormat(*w, "20060102150405Z")
	w.Close(mark)
}
