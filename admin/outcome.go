package admin

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/ceremony"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

// signedOutput is where a command puts what a root signs: --out, or --ceremony if the root is offline.
type signedOutput struct {
	outputFile
	ceremony string
}

func (o *signedOutput) addFlags(cmd *cobra.Command, usage string) {
	o.outputFile.addFlags(cmd, usage)
	cmd.Flags().StringVar(&o.ceremony, "ceremony", "", "the root is offline: write the ceremony's request to this `file`")
	cmd.MarkFlagsMutuallyExclusive("out", "ceremony")
}

func (o *signedOutput) offline() bool { return o.ceremony != "" }

func (o *signedOutput) file() *outputFile {
	if o.offline() {
		return &outputFile{path: o.ceremony, force: o.force}
	}
	return &o.outputFile
}

// outcomeReport is a ca.Outcome as the command line reports it.
type outcomeReport struct {
	Done        string   `json:"done,omitempty"`
	Ceremony    string   `json:"ceremony,omitempty"`
	Fingerprint string   `json:"fingerprint,omitempty"`
	Certificate string   `json:"certificate,omitempty"`
	Request     string   `json:"request,omitempty"`
	Meaning     []string `json:"meaning,omitempty"`
	Notes       []string `json:"notes,omitempty"`
}

// reportOutcome writes the outcome's file and says what was done. With no file, a PKCS#10 request goes to standard
// output, since it is kept nowhere else.
func (a *app) reportOutcome(o ca.Outcome, out *outputFile, meaning ...string) error {
	r := outcomeReport{Done: o.Done, Meaning: meaning, Notes: o.Notes}
	var data []byte
	switch {
	case o.Ceremony != nil:
		data, r.Ceremony, r.Fingerprint = ceremony.Encode(*o.Ceremony), o.Ceremony.ID, o.Ceremony.Fingerprint()
	case o.Request != nil:
		data = pkifile.RequestPEM(o.Request)
		r.Request = string(data)
	case o.Certificate != nil:
		data = pkifile.CertificatePEM(o.Certificate)
		r.Certificate = string(data)
	}
	for _, note := range o.Notes {
		a.notef("%s", note)
	}
	written := out.path != "" && data != nil
	if written {
		if err := out.write(data, 0o644); err != nil {
			_, _ = a.stdout.Write(data) // the last chance to hand it over
			return fault.New(fault.Internal, "not-written", "the file could not be written, so its content is on standard output").WithCause(err)
		}
	} else if o.Request != nil && !a.json {
		_, err := fmt.Fprint(a.stdout, r.Request)
		return err
	}
	return a.report(r, func(p *page) {
		switch {
		case o.Ceremony != nil:
			p.linef("Wrote %s, the request for %s.", out.path, o.Ceremony.Purpose)
			p.linef("Its fingerprint is %s.", r.Fingerprint)
			p.linef("Sign it with 'epassca ceremony sign' where the root is, and bring the result to 'epassca ceremony import'.")
		case written:
			p.linef("Made %s, in %s.", o.Done, out.path)
		case o.Done != "":
			p.linef("Made %s.", o.Done)
		default:
			p.linef("Dry run: nothing was signed.")
		}
		p.sentences(meaning)
	})
}

func (p *page) sentences(lines []string) {
	for _, line := range lines {
		p.linef("  - %s", line)
	}
}

// readCertificateFiles returns all the certificates in the files, as PEM.
func readCertificateFiles(paths []string) (string, error) {
	var all [][]byte
	for _, path := range paths {
		certs, err := pkifile.ReadCertificatesDER(path)
		if err != nil {
			return "", err
		}
		all = append(all, certs...)
	}
	return string(pkifile.CertificatePEM(all...)), nil
}
