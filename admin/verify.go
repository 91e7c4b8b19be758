package admin

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/base/printable"
	"github.com/epassca/epassca/internal/pki/certpath"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

func init() { register(verifyCommand) }

type verifyFlags struct {
	anchors, untrusted, crls, responses, policies []string
	at                                            string
	noRevocation, crlOnly                         bool
	config                                        certpath.Config
}

func verifyCommand(a *app) *cobra.Command {
	var f verifyFlags
	cmd := &cobra.Command{
		Use:   "verify --anchor FILE [flags] CERT",
		Short: "Find and check a certificate's path to a trust anchor",
		Long: `Verify builds a path from CERT to a trust anchor and checks it by RFC 5280, revocation included.
It prints the path and its policies, or names the certificate and the rule that failed.
It needs no appliance. If CERT holds a chain, the rest of it is taken as untrusted.`,
		Example: `  epassca verify --anchor ca/root.pem --untrusted ca/issuing.pem server.pem
  epassca verify --anchor root.pem --untrusted bridge.p7c --policy 2.999.1 --require-explicit-policy partner.pem
  epassca verify --anchor root.pem --crl root.crl --offline --at 2030-01-01T00:00:00Z old.pem`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			validator, req, err := f.load(a, args[0])
			if err != nil {
				return err
			}
			result, err := validator.Validate(cmd.Context(), req)
			if refusal, ok := errors.AsType[*certpath.Error](err); ok {
				return f.reportRefusal(a, refusal)
			} else if err != nil {
				return err
			}
			return f.reportPath(a, result)
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.anchors, "anchor", nil, "a `file` of certificates to trust (repeatable)")
	flags.StringArrayVar(&f.untrusted, "untrusted", nil, "a `file` of certificates to build paths from (repeatable)")
	flags.StringArrayVar(&f.crls, "crl", nil, "a `file` of CRLs (repeatable)")
	flags.StringArrayVar(&f.responses, "ocsp-response", nil, "a `file` with an OCSP response (repeatable)")
	flags.StringVar(&f.at, "at", "", "validate at this RFC 3339 `time`, not now")
	flags.BoolVar(&f.noRevocation, "no-revocation", false, "do not check revocation")
	flags.BoolVar(&f.crlOnly, "crl-only", false, "ask no OCSP responder, so that the CA does not learn what is checked")
	flags.BoolVar(&f.config.OCSPNonce, "ocsp-nonce", false, "accept a responder's answer only if it echoes a fresh nonce")
	flags.BoolVar(&f.config.Offline, "offline", false, "fetch nothing")
	flags.StringArrayVar(&f.config.AllowedHosts, "allow-host", nil, "a `host` or host:port that may be asked for missing issuers (repeatable)")
	flags.DurationVar(&f.config.FetchTimeout, "fetch-timeout", 10*time.Second, "the longest wait for one download")
	flags.StringArrayVar(&f.policies, "policy", nil, "an acceptable policy `OID` of the anchor's domain (repeatable)")
	flags.BoolVar(&f.config.RequireExplicitPolicy, "require-explicit-policy", false, "refuse a path that supports no acceptable policy")
	flags.BoolVar(&f.config.InhibitPolicyMapping, "inhibit-policy-mapping", false, "do not follow policy mappings")
	flags.BoolVar(&f.config.InhibitAnyPolicy, "inhibit-any-policy", false, "do not let anyPolicy stand for other policies")
	flags.BoolVar(&f.config.AllowLegacy, "allow-legacy", false, "accept signatures with SHA-1 or by RSA keys of 1024 to 2047 bits")
	required(cmd, "anchor")
	cmd.MarkFlagsMutuallyExclusive("no-revocation", "crl-only")
	return cmd
}

// parse checks the flags that name no file.
func (f *verifyFlags) parse() (at time.Time, err error) {
	if f.at != "" {
		if at, err = time.Parse(time.RFC3339, f.at); err != nil || at.IsZero() {
			return at, usagef("--at %q is not a time like 2030-01-01T00:00:00Z", f.at)
		}
	}
	for _, text := range f.policies {
		oid, err := x509.ParseOID(text)
		if err != nil {
			return at, usagef("--policy %q is not a dotted object identifier like 2.999.1", text)
		}
		f.config.Policies = append(f.config.Policies, oid)
	}
	for _, host := range f.config.AllowedHosts {
		if !certpath.IsHost(host) {
			return at, usagef("--allow-host %q is not a host or a host:port", host)
		}
	}
	if f.config.FetchTimeout <= 0 || f.config.FetchTimeout > time.Hour {
		return at, usagef("--fetch-timeout must be above zero and at most 1h")
	}
	if f.crlOnly {
		f.config.Revocation = certpath.CRLOnly
	}
	if f.noRevocation {
		f.config.Revocation = certpath.NoRevocation
	}
	return at, nil
}

func (f *verifyFlags) load(a *app, path string) (_ *certpath.Validator, req certpath.Request, err error) {
	if req.At, err = f.parse(); err != nil {
		return nil, req, err
	}
	chain, err := pkifile.ReadCertificatesDER(path)
	if err != nil {
		return nil, req, err
	}
	leaf, ok := certpath.Leaf(chain)
	if !ok {
		return nil, req, fault.New(fault.Invalid, "several-objects", "%s holds %d certificates that are not one chain", path, len(chain)).
			WithHint("put the one to verify in a file of its own, and pass the rest with --untrusted")
	}
	req.Certificate, req.Intermediates = chain[leaf], slices.Delete(slices.Clone(chain), leaf, leaf+1)

	// Doing without an untrusted certificate can only lose a path. Doing without a CRL could hide a revocation.
	tolerant := func(path string) ([][]byte, error) {
		certs, err := pkifile.ReadCertificatesDER(path)
		if slices.Contains([]string{"malformed-file", "wrong-file-kind", "empty-file"}, fault.Code(err)) {
			fmt.Fprintln(a.stderr, "warning: passing over", printable.Line(err.Error()))
			return nil, nil
		}
		return certs, err
	}
	for _, input := range []struct {
		paths []string
		read  func(string) ([][]byte, error)
		into  *[][]byte
	}{
		{f.anchors, pkifile.ReadCertificatesDER, &f.config.Anchors},
		{f.untrusted, tolerant, &req.Intermediates},
		{f.crls, pkifile.ReadCRLs, &req.CRLs},
		{f.responses, pkifile.ReadOCSPResponses, &req.OCSPResponses},
	} {
		for _, path := range input.paths {
			ders, err := input.read(path)
			if err != nil {
				return nil, req, err
			}
			*input.into = append(*input.into, ders...)
		}
	}
	validator, err := certpath.New(f.config)
	return validator, req, err
}

func (f *verifyFlags) hint(refusal *certpath.Error) string {
	switch {
	case errors.Is(refusal, certpath.ErrNoPath) && f.config.Offline:
		return "check --anchor, and pass the missing CA certificates with --untrusted"
	case errors.Is(refusal, certpath.ErrNoPath):
		return "check --anchor, and pass the missing CA certificates with --untrusted or let them be fetched with --allow-host"
	case errors.Is(refusal, certpath.ErrStatusUnavailable):
		return "pass current status with --crl or --ocsp-response; --no-revocation skips the check"
	case refusal.Rule == "algorithm" && strings.HasSuffix(refusal.Error(), "too weak"):
		return "--allow-legacy accepts it"
	}
	return ""
}
