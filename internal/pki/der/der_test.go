package der

import (
	"bytes"
	"math"
	"testing"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

func TestWritersAgreeWithCryptobyte(t *testing.T) {
	for _, n := range []int{0, 1, 125, 126, 127, 128, 252, 253, 255, 256, 65535, 65536, 1 << 24} {
		content := bytes.Repeat([]byte{1, 2, 3}, n/3+1)[:n]
		var b cryptobyte.Builder
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) { b.AddASN1OctetString(content) })
		want := b.BytesOrPanic()
		var w Writer
		mark := w.Open(asn1.SEQUENCE)
		Put(&w, asn1.OCTET_STRING, content)
		w.Close(mark)
		if !bytes.Equal(w, want) || !bytes.Equal(Sequence(nil, Element(asn1.OCTET_STRING, content)), want) || Size(Size(n)) != len(want) {
			t.Errorf("%d bytes of content are written differently", n)
		}
	}
	for _, n := range []uint64{0, 127, 128, 255, 256, 1 << 15, math.MaxInt64, math.MaxUint64} {
		var b cryptobyte.Builder
		b.AddASN1Uint64(n)
		if got := Uint(asn1.INTEGER, n); !bytes.Equal(got, b.BytesOrPanic()) {
			t.Errorf("%d is written as %x", n, got)
		}
	}
}

func TestCriticalFlag(t *testing.T) {
	for flag, want := range map[string]struct{ ok, critical, loose bool }{
		"":                 {ok: true},
		"\x01\x01\x00":     {ok: true},
		"\x01\x01\xff":     {ok: true, critical: true},
		"\x01\x01\x01":     {ok: true, critical: true, loose: true},
		"\x01\x00":         {},
		"\x01\x02\xff\xff": {},
	} {
		in := cryptobyte.String(Sequence([]byte("\x06\x01\x2a" + flag + "\x04\x00")))
		var e Extension
		if ok := e.Read(&in); ok != want.ok || e.Critical != want.critical || e.Loose != want.loose {
			t.Errorf("%x: %v, %+v", flag, ok, e)
		}
	}
}
