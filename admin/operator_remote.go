package admin

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"os"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

// remote is the global flags with which an operator reaches the mutual-TLS listener.
type remote struct{ url, cert, key, ca string }

func (r *remote) addFlags(root *cobra.Command) {
	f := root.PersistentFlags()
	f.StringVar(&r.url, "admin-url", os.Getenv("EPASSCA_ADMIN_URL"), "call the daemon at this `URL`, as an operator (or EPASSCA_ADMIN_URL)")
	f.StringVar(&r.cert, "admin-cert", os.Getenv("EPASSCA_ADMIN_CERT"), "`file` of your operator's certificate (or EPASSCA_ADMIN_CERT)")
	f.StringVar(&r.key, "admin-key", os.Getenv("EPASSCA_ADMIN_KEY"), "`file` of its private key (or EPASSCA_ADMIN_KEY)")
	f.StringVar(&r.ca, "admin-ca", os.Getenv("EPASSCA_ADMIN_CA"), "`file` of the appliance's root (or EPASSCA_ADMIN_CA)")
}

// client reaches the daemon that the global flags name.
func (a *app) client() (*adminapi.Client, error) {
	r := a.remote
	// With a certificate named, the socket is never used: the caller would act under another name than they think.
	if r.url == "" && r.cert == "" && r.key == "" {
		dir, err := a.directory()
		return adminapi.NewClient(dir), err
	} else if r.url == "" || r.cert == "" || r.key == "" || r.ca == "" {
		return nil, usagef("--admin-url, --admin-cert, --admin-key and --admin-ca go together")
	}
	url, err := config.ParseURL(r.url)
	if err != nil || url.Scheme != "https" {
		return nil, usagef("--admin-url must be https://HOST:PORT")
	}
	chain, err := pkifile.ReadCertificates(r.cert)
	if err != nil {
		return nil, err
	}
	key, err := pkifile.ReadPrivateKey(r.key)
	if err != nil {
		return nil, err
	}
	roots, err := pkifile.ReadCertificates(r.ca)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	for _, root := range roots {
		pool.AddCert(root)
	}
	for _, cert := range chain {
		if pub, ok := key.Public().(interface{ Equal(crypto.PublicKey) bool }); ok && pub.Equal(cert.PublicKey) {
			return adminapi.NewRemoteClient(url, tls.Certificate{Certificate: [][]byte{cert.Raw}, PrivateKey: key}, pool), nil
		}
	}
	return nil, fault.New(fault.Invalid, "wrong-key", "%s is not the key of the certificate in %s", r.key, r.cert)
}
