package agreement

import (
	"bytes"
	"cmp"
	"encoding/asn1"
	"errors"
	"fmt"
	"net"
	"net/mail"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/net/idna"

	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/dn"
)

// subtree is the GeneralName at the base of a name constraint (RFC 5280, section 4.2.1.10).
type subtree struct {
	tag   tag.Tag
	value []byte
}

var (
	tagOther     = der.Constructed(0)
	tagEmail     = der.Primitive(1)
	tagDNS       = der.Primitive(2)
	tagDirectory = der.Constructed(4)
	tagURI       = der.Primitive(6)
	tagIP        = der.Primitive(7)

	// oidUPN is Microsoft's user principal name, an otherName that smart cards carry.
	oidUPN = asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 311, 20, 2, 3}
)

func (s subtree) equal(o subtree) bool { return s.tag == o.tag && bytes.Equal(s.value, o.value) }

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}

func parseSubtrees(texts []string) (subtrees []subtree, err error) {
	if len(texts) > maxSubtrees {
		return nil, fmt.Errorf("holds more than %d names", maxSubtrees)
	}
	for _, text := range texts {
		s, err := parseSubtree(text)
		if err != nil {
			return nil, fmt.Errorf("%.100q: %w", text, err)
		}
		if !slices.ContainsFunc(subtrees, s.equal) {
			subtrees = append(subtrees, s)
		}
	}
	return subtrees, nil
}

var hostProfile = idna.New(idna.MapForLookup(), idna.VerifyDNSLength(true))

// domain returns a host name in ASCII. With dot, it may start with one, which stands for every host under it.
func domain(s string, dot bool) (string, error) {
	host, under := strings.CutPrefix(s, ".")
	if under && !dot {
		return "", errors.New("leave out the leading dot: a DNS constraint covers the domain and all under it")
	}
	ascii, err := hostProfile.ToASCII(host)
	if err != nil || strings.HasSuffix(ascii, ".") || net.ParseIP(ascii) != nil {
		return "", errors.New("not a host or domain name")
	}
	return s[:len(s)-len(host)] + ascii, nil
}

// mailbox reads an address, a host, or a domain with a leading dot.
func mailbox(s string) (string, error) {
	local, host, isAddress := strings.Cut(s, "@")
	if !isAddress || local == "" {
		return domain(strings.TrimPrefix(s, "@"), !isAddress)
	}
	host, err := domain(host, false)
	if address, mailErr := mail.ParseAddress(local + "@" + host); err != nil || mailErr != nil || address.Address != local+"@"+host || !isASCII(local) {
		return "", errors.New("not an e-mail address")
	}
	return local + "@" + host, nil
}

func network(p netip.Prefix) subtree {
	return subtree{tagIP, append(p.Addr().AsSlice(), net.CIDRMask(p.Bits(), p.Addr().BitLen())...)}
}

// hostSubtree covers a host that is given by its name or its address.
func hostSubtree(host string) subtree {
	if address, err := netip.ParseAddr(host); err == nil {
		return network(netip.PrefixFrom(address, address.BitLen()))
	}
	return subtree{tagDNS, []byte(host)}
}

func parseSubtree(text string) (s subtree, err error) {
	kind, value, _ := strings.Cut(text, ":")
	value = strings.TrimSpace(value)
	switch strings.ToLower(strings.TrimSpace(kind)) {
	case "dn":
		s.tag = tagDirectory
		s.value, err = dn.Parse(value)
		return s, err
	case "ip":
		prefix, err := netip.ParsePrefix(value)
		if err != nil || prefix != prefix.Masked() {
			return s, errors.New("not a network such as 192.0.2.0/24")
		}
		return network(prefix), nil
	case "dns":
		s.tag = tagDNS
		if value == "*" {
			return s, nil // every name ends with the empty one
		}
		value, err = domain(value, false)
	case "uri":
		s.tag = tagURI
		value, err = domain(value, true)
	case "email":
		s.tag = tagEmail
		value, err = mailbox(value)
	case "upn":
		// Windows writes a host after an "@".
		if value, err = mailbox(value); err == nil && !strings.Contains(value, "@") && value[0] != '.' {
			value = "@" + value
		}
		name := der.Element(der.Constructed(0), der.Element(tag.UTF8String, []byte(value)))
		return subtree{tagOther, append(der.OID(oidUPN), name...)}, err
	case "x400", "edi", "rid":
		err = errors.New("RFC 5280, section 4.2.1.10, tells CAs not to constrain this form of name")
	default:
		err = errors.New("start it with dn:, dns:, email:, uri:, ip: or upn: to say what kind of name it is")
	}
	s.value = []byte(value)
	return s, err
}

// String returns the subtree as an agreement would write it.
func (s subtree) String() string {
	switch s.tag {
	case tagDirectory:
		return "dn:" + dn.Format(s.value)
	case tagDNS:
		return "dns:" + cmp.Or(string(s.value), "*")
	case tagEmail:
		return "email:" + string(s.value)
	case tagURI:
		return "uri:" + string(s.value)
	case tagIP:
		address, ok := netip.AddrFromSlice(s.value[:len(s.value)/2])
		if ones, bits := net.IPMask(s.value[len(s.value)/2:]).Size(); ok && bits == address.BitLen() {
			return "ip:" + netip.PrefixFrom(address, ones).String()
		}
	case tagOther:
		var id asn1.ObjectIdentifier
		var wrapped, name cryptobyte.String
		in := cryptobyte.String(s.value)
		if in.ReadASN1ObjectIdentifier(&id) && id.Equal(oidUPN) && in.ReadASN1(&wrapped, der.Constructed(0)) && wrapped.ReadASN1(&name, tag.UTF8String) {
			return "upn:" + string(name)
		}
	}
	return fmt.Sprintf("other:%02x%x", uint8(s.tag), s.value)
}

// encodeConstraints returns NameConstraints. An empty list is left out.
func encodeConstraints(permitted, excluded []subtree) []byte {
	var lists [2][]byte
	for n, subtrees := range [][]subtree{permitted, excluded} {
		for _, s := range subtrees {
			lists[n] = append(lists[n], der.Sequence(der.Element(s.tag, s.value))...)
		}
	}
	return der.Sequence(optional(0, lists[0]), optional(1, lists[1]))
}

// readConstraints returns the permitted and the excluded subtrees.
func readConstraints(value []byte) (lists [2][]subtree, ok bool) {
	body, ok := der.Whole(value, tag.SEQUENCE)
	if !ok {
		return lists, false
	}
	for n := range lists {
		var list cryptobyte.String
		if !body.ReadOptionalASN1(&list, nil, der.Constructed(tag.Tag(n))) {
			return lists, false
		}
		for !list.Empty() {
			var general cryptobyte.String
			var s subtree
			if !list.ReadASN1(&general, tag.SEQUENCE) || !general.ReadAnyASN1((*cryptobyte.String)(&s.value), &s.tag) || !general.Empty() {
				return lists, false
			}
			lists[n] = append(lists[n], s)
		}
	}
	return lists, body.Empty()
}
