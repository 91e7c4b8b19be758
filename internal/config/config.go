// Package config reads and writes epassca.toml.
package config

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/dn"
	"github.com/epassca/epassca/internal/fault"
)

// FileName is the configuration's name in the appliance's directory.
const FileName = "epassca.toml"

// Config is a checked configuration. Only Load and Parse return one that may be used.
type Config struct {
	Token      Token              `toml:"token"`
	Database   Database           `toml:"database"`
	Public     Public             `toml:"public"`
	Epass      Epass              `toml:"epass"`
	Pages      Pages              `toml:"pages"`
	Admin      Admin              `toml:"admin"`
	Metrics    Metrics            `toml:"metrics"`
	Repository Repository         `toml:"repository"`
	Log        Log                `toml:"log"`
	CA         CA                 `toml:"ca"`
	OCSP       OCSP               `toml:"ocsp"`
	CRL        CRL                `toml:"crl"`
	Profiles   map[string]Profile `toml:"profiles"`

	dir  string
	file File
}

// Token says where the keys are.
type Token struct {
	URI         string `toml:"uri"`
	SoftHSMDir  string `toml:"softhsm_dir"`
	PINFile     string `toml:"pin_file"`
	MaxSessions int    `toml:"max_sessions"`
	Timeout     Period `toml:"timeout"`
}

// Public is the plain HTTP listener.
type Public struct {
	URL    URL    `toml:"url"`
	Listen string `toml:"listen"`
}

// Log configures the daemon's log.
type Log struct {
	Level  slog.Level `toml:"level"`
	Format string     `toml:"format"`
}

// CA configures the hierarchy.
type CA struct {
	BaseName         Name          `toml:"base_name"`
	Policies         []x509.OID    `toml:"policies"`
	RootAlgorithm    hsm.Algorithm `toml:"root_algorithm"`
	IssuingAlgorithm hsm.Algorithm `toml:"issuing_algorithm"`
	RootValidity     Period        `toml:"root_validity"`
	IssuingValidity  Period        `toml:"issuing_validity"`
	OfflineValidity  Period        `toml:"offline_validity"`
	AutoRollover     bool          `toml:"auto_rollover"`
}

// OCSP configures the responder.
type OCSP struct {
	Signer            string `toml:"signer"`
	Validity          Period `toml:"validity"`
	MaxAge            Period `toml:"max_age"`
	CacheMegabytes    int    `toml:"cache_megabytes"`
	ResponderValidity Period `toml:"responder_validity"`
}

// The values of OCSP.Signer.
const (
	SignerDelegated = "delegated"
	SignerCA        = "ca"
)

// CRL configures the publisher.
type CRL struct {
	Validity      Period `toml:"validity"`
	FullInterval  Period `toml:"full_interval"`
	DeltaInterval Period `toml:"delta_interval"`
	MaxAge        Period `toml:"max_age"`
	PartitionSize int    `toml:"partition_size"`
	ExportDir     string `toml:"export_dir"`
}

// MaxPartitionSize keeps a partition's CRL under 1,000,000 bytes: an entry takes at most 51, which leaves 31,000
// for the rest.
const MaxPartitionSize = 19_000

// Profile is a kind of certificate. Package ca gives the fields their meaning.
type Profile struct {
	Validity         Period     `toml:"validity"`
	BaseName         Name       `toml:"base_name"`
	KeyTypes         []string   `toml:"key_types"`
	KeyUsage         []string   `toml:"key_usage"`
	ExtendedKeyUsage []string   `toml:"extended_key_usage"`
	Names            []string   `toml:"names"`
	Policies         []x509.OID `toml:"policies"`
}

// Name is a distinguished name in DER, written as "/C=CA/O=Example".
type Name struct{ DER []byte }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Name) UnmarshalText(text []byte) (err error) {
	n.DER, err = dn.Parse(string(text))
	return err
}

func defaults() *Config {
	return &Config{
		Token:      Token{Timeout: Fixed(5 * time.Second)},
		Database:   Database{Path: "epassca.db"},
		Epass:      defaultEpass(),
		Pages:      defaultPages(),
		Admin:      defaultAdmin(),
		Repository: defaultRepository(),
		Log:        Log{Format: "text"},
		CA: CA{
			RootAlgorithm: hsm.P384, IssuingAlgorithm: hsm.P256,
			RootValidity: Years(25), IssuingValidity: Years(10), OfflineValidity: Fixed(180 * day), AutoRollover: true,
		},
		OCSP: OCSP{
			Signer: SignerDelegated, Validity: Fixed(4 * time.Hour), MaxAge: Fixed(time.Minute),
			CacheMegabytes: 32, ResponderValidity: Fixed(30 * day),
		},
		CRL: CRL{
			Validity: Fixed(3 * day), FullInterval: Fixed(time.Hour), DeltaInterval: Fixed(2 * time.Second),
			MaxAge: Fixed(time.Minute), PartitionSize: MaxPartitionSize,
		},
	}
}

// Load reads the configuration in dir.
func Load(dir string) (*Config, error) {
	path := filepath.Join(dir, FileName)
	text, err := ReadTOML(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, NoAppliance(dir)
	} else if err != nil {
		return nil, err
	}
	return Parse(dir, text)
}

// NoAppliance is the error for a directory that has no configuration.
func NoAppliance(dir string) error {
	return fault.New(fault.NotFound, "no-appliance", "%s is not an appliance's directory: it has no %s", dir, FileName).
		WithHint("check --dir, or make one with 'epassca init'")
}

// Parse reads text as the configuration of the appliance in dir.
func Parse(dir, text string) (*Config, error) {
	c := defaults()
	var err error
	if c.file, err = DecodeTOML(filepath.Join(dir, FileName), text, c); err != nil {
		return nil, err
	}
	if c.dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if err := c.check(); err != nil {
		return nil, c.Locate(err)
	}
	return c, nil
}

// Locate adds the file and line to an error from Key or Rule.
func (c *Config) Locate(err error) error { return c.file.Locate(err) }

// Path resolves a path from the configuration. A relative one starts at the appliance's directory, so that the
// directory can be moved. An empty one stays empty.
func (c *Config) Path(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(c.dir, path)
}

func (c *Config) check() error {
	_, uriErr := hsm.ParseURI(c.Token.URI)
	_, rootErr := hsm.ParseAlgorithm(string(c.CA.RootAlgorithm))
	_, issuingErr := hsm.ParseAlgorithm(string(c.CA.IssuingAlgorithm))
	return First(
		Rule("token.uri", c.Token.URI != "", "is required"),
		Key("token.uri", uriErr),
		Rule("token.max_sessions", c.Token.MaxSessions >= 0 && c.Token.MaxSessions <= 256, "must be from 0 to 256"),
		c.Database.check(),
		Rule("public.url", c.Public.URL.Scheme == "http",
			"must be an http:// URL, because clients cannot check TLS before they can check status"),
		Key("public.listen", CheckListen(c.Public.Listen)),
		c.Epass.check(), c.Admin.check(), c.Metrics.check(), c.Repository.check(),
		c.Pages.check(),
		Rule("log.format", c.Log.Format == "text" || c.Log.Format == "json", `must be "text" or "json"`),
		Rule("ca.base_name", len(c.CA.BaseName.DER) > 2, "is required"),
		Key("ca.policies", CheckPolicies(c.CA.Policies)),
		Key("ca.root_algorithm", rootErr),
		Key("ca.issuing_algorithm", issuingErr),
		atLeast("ca.root_validity", c.CA.RootValidity, 2*day),
		atLeast("ca.issuing_validity", c.CA.IssuingValidity, 2*day),
		atLeast("ca.offline_validity", c.CA.OfflineValidity, day),
		Rule("ocsp.signer", c.OCSP.Signer == SignerDelegated || c.OCSP.Signer == SignerCA, `must be "delegated" or "ca"`),
		atLeast("ocsp.validity", c.OCSP.Validity, 4*time.Second),
		atLeast("ocsp.responder_validity", c.OCSP.ResponderValidity, 2*c.OCSP.Validity.Duration()),
		Rule("ocsp.cache_megabytes", c.OCSP.CacheMegabytes >= 1 && c.OCSP.CacheMegabytes <= 65536, "must be from 1 to 65536"),
		atLeast("crl.validity", c.CRL.Validity, 6*time.Second),
		Rule("crl.partition_size", c.CRL.PartitionSize >= 1 && c.CRL.PartitionSize <= MaxPartitionSize,
			"must be from 1 to %d, so that no partition passes 1 MB", MaxPartitionSize),
	)
}

func atLeast(key string, p Period, least time.Duration) error {
	return Rule(key, p.Duration() >= least, "must be at least %s", Fixed(least))
}

// AnyPolicy is the special policy of RFC 5280, section 4.2.1.4.
const AnyPolicy = "2.5.29.32.0"

// CheckPolicies refuses a list of certificate policies that is empty, repeats itself or holds anyPolicy.
func CheckPolicies(policies []x509.OID) error {
	if len(policies) == 0 || len(policies) > 64 {
		return errors.New("must hold from 1 to 64 policy OIDs")
	}
	seen := map[string]bool{}
	for _, oid := range policies {
		if oid.String() == AnyPolicy {
			return errors.New("must not hold anyPolicy")
		} else if seen[oid.String()] {
			return fmt.Errorf("holds %s twice", oid)
		}
		seen[oid.String()] = true
	}
	return nil
}
