package hsm

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/epassca/epassca/internal/base/atomicfile"
	"github.com/epassca/epassca/internal/base/fault"
)

const (
	softHSMConfVariable = "SOFTHSM2_CONF"
	softHSMConfFile     = "softhsm2.conf"
	softHSMTokensDir    = "tokens"
	// SoftHSM reads its configuration in lines of at most 1,023 bytes.
	maxSoftHSMDirLength = 960
)

// checkSoftHSMDir returns the real path of an existing SoftHSM directory.
func checkSoftHSMDir(dir string) (string, error) {
	resolved, err := realPath(dir)
	if err == nil {
		_, err = os.ReadDir(filepath.Join(resolved, softHSMTokensDir))
	}
	if err != nil {
		return "", like(ErrUnavailable, "cannot read the SoftHSM directory %q", dir).WithCause(err).
			WithHint("the keys are in that directory: put it back, or check its owner")
	}
	return resolved, checkSoftHSMPath(resolved)
}

// checkSoftHSMPath refuses what softhsm2.conf cannot say: SoftHSM would cut the path short and use another directory.
func checkSoftHSMPath(dir string) error {
	if strings.ContainsAny(dir, "#=\r\n") || len(dir) > maxSoftHSMDirLength {
		return fault.New(fault.Invalid, "softhsm-path", "SoftHSM cannot use the directory %q", dir).
			WithHint("choose a path of at most %d bytes without #, = or a line break", maxSoftHSMDirLength)
	}
	return nil
}

// writeSoftHSMConf points softhsm2.conf at the tokens beside it, keeping any other settings,
// and returns its path. Left stale in a copied directory, it would open the original's tokens.
func writeSoftHSMConf(dir string) (string, error) {
	path := filepath.Join(dir, softHSMConfFile)
	old, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	settings := string(old)
	if strings.TrimSpace(settings) == "" {
		settings = "objectstore.backend = file\nlog.level = ERROR\n"
	}
	conf := "directories.tokendir = " + filepath.Join(dir, softHSMTokensDir) + "\n"
	for line := range strings.Lines(strings.TrimPrefix(settings, "\uFEFF")) {
		if name, _, _ := strings.Cut(line, "="); strings.TrimSpace(name) != "directories.tokendir" {
			conf += line
		}
	}
	if conf == string(old) {
		return path, nil
	}
	return path, atomicfile.Replace(path, []byte(conf), 0o600)
}

// softHSMTokens returns where a module keeps its tokens if it is SoftHSM, and otherwise "". With no directory of
// ours, it looks for the configuration where SoftHSM does.
func softHSMTokens(modulePath, ours string) string {
	if ours != "" {
		return filepath.Join(ours, softHSMTokensDir)
	} else if !strings.Contains(filepath.Base(modulePath), "softhsm2") {
		return ""
	}
	home, _ := os.UserHomeDir() // with none, the path below is not found
	paths := []string{filepath.Join(home, ".config", "softhsm2", softHSMConfFile), "/etc/softhsm/" + softHSMConfFile, "/etc/" + softHSMConfFile}
	if path := os.Getenv(softHSMConfVariable); path != "" {
		paths = []string{path}
	}
	for _, path := range paths {
		conf, _ := os.ReadFile(path) // try the next
		for line := range strings.Lines(string(conf)) {
			line, _, _ = strings.Cut(line, "#")
			if name, value, _ := strings.Cut(line, "="); strings.TrimSpace(name) == "directories.tokendir" {
				return strings.TrimSpace(value)
			}
		}
	}
	return ""
}

// syncTree makes everything under dir durable.
func syncTree(dir string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && (entry.IsDir() || entry.Type().IsRegular()) {
			err = atomicfile.SyncDir(path) // opens and syncs a file just as well
		}
		if (errors.Is(err, fs.ErrNotExist) && path != dir) || errors.Is(err, fs.ErrPermission) {
			return nil // a key that another process destroyed meanwhile, or another user's token
		}
		return err
	})
}
