package certpath

import (
	"crypto"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
)

func TestAnAnswerForTwoIssuersCountsOnlyForItsSigners(t *testing.T) {
	root, ca, check := hierarchy(t)
	ee, sibling := ca.issue("/CN=EE"), root.issue("/CN=Sibling")
	good := func(issuer, c *party) ocspcodec.Single {
		return ocspcodec.Single{
			CertID: ocspcodec.NewCertID(crypto.SHA1, issuer.x509(), c.serial), Status: ocspcodec.Good,
			ThisUpdate: epoch.Add(-time.Hour), NextUpdate: epoch.Add(time.Hour),
		}
	}
	for _, singles := range [][]ocspcodec.Single{{good(root, sibling), good(ca, ee)}, {good(ca, ee), good(root, sibling)}} {
		for signer, want := range map[*party]string{root: "not authentic", root.responder(noCheck): "not authentic", ca.responder(noCheck): "valid"} {
			check(want, ee, ocspDER(must(must(ocspcodec.NewSigner(signer.key, signer.x509(), true)).Sign(ocspcodec.Request{}, epoch, singles))))
		}
	}
}
