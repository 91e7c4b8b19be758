package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/epassca/epassca/internal/audit/auditlog"
	"github.com/epassca/epassca/internal/base/atomicfile"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/store/authentic"
)

const (
	// restoringFile marks the files beside it as those of an unfinished restore. In the end it is renamed to be
	// the configuration, so that there is never both.
	restoringFile = "restore.pending"
	restoredDB    = "epassca.db"
	softHSMCopy   = ".tmp-softhsm"
)

// restoredFiles are all that a restore writes, and so all that it may remove. The mark comes last.
var restoredFiles = []string{restoredDB, RootFile, IssuingFile, RequestFile, auditlog.WitnessFile, authentic.WitnessFile, restoringFile}

// restoreDir is the directory that a restore fills.
type restoreDir struct {
	dir string
	// These say how far the restore has got, and so what undo takes away.
	made, copied, begun, finished bool
}

func (d *restoreDir) path(name string) string {
	if name == "" || filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(d.dir, name)
}

// claimDir locks a directory that is new, or holds only a token and what an unfinished restore left.
func (o RestoreOptions) claimDir(opened *closers) (*restoreDir, error) {
	d := &restoreDir{dir: o.Dir}
	occupied := func(name string) error {
		return fault.New(fault.Conflict, "directory-not-empty", "%s already holds %s, and restore overwrites nothing", o.Dir, name).
			WithHint("choose a new directory")
	}
	if _, err := os.Lstat(d.path(config.FileName)); err == nil {
		return nil, occupied("an appliance")
	}
	_, err := os.Lstat(o.Dir)
	d.made = errors.Is(err, fs.ErrNotExist)
	names, err := lockAndList(o.Dir, opened)
	if err != nil {
		return nil, err
	}
	resumed := slices.Contains(names, restoringFile)
	for _, name := range names {
		ours := resumed && (name == softHSMDir || slices.Contains(restoredFiles, name))
		token := name == softHSMDir && o.SoftHSMFrom == ""
		if !ours && !token {
			return nil, occupied(name)
		}
	}
	opened.add(d.undo)
	return d, nil
}

// takeSoftHSM makes sure that the directory has a token that only its owner can read.
func (d *restoreDir) takeSoftHSM(from string) error {
	if _, err := os.Stat(d.path(softHSMDir)); err == nil {
		return tighten(d.path(softHSMDir))
	} else if from == "" {
		return fault.New(fault.Invalid, "no-token", "a backup holds no keys, and opens only with the appliance's token").
			WithHint("name a saved copy of its softhsm directory with --softhsm-from, or another token with --token")
	}
	if info, err := os.Stat(filepath.Join(from, "tokens")); err != nil || !info.IsDir() {
		return fault.New(fault.Invalid, "no-token", "%s is not a SoftHSM directory: it has no readable tokens/", from).
			WithHint("name the copy of the appliance's softhsm directory itself")
	}
	scratch := d.path(softHSMCopy)
	if err := errors.Join(d.begin(""), os.RemoveAll(scratch), os.Mkdir(scratch, 0o700)); err != nil {
		return err
	}
	if err := errors.Join(os.CopyFS(scratch, os.DirFS(from)), tighten(scratch)); err != nil {
		return errors.Join(fmt.Errorf("copy %s: %w", from, err), os.RemoveAll(scratch))
	}
	d.copied = true
	return os.Rename(scratch, d.path(softHSMDir))
}

// tighten closes a tree to other users, and makes it durable.
func tighten(dir string) error {
	return filepath.WalkDir(dir+string(filepath.Separator), func(path string, entry fs.DirEntry, err error) error {
		mode := fs.FileMode(0o700)
		if err != nil || (!entry.IsDir() && !entry.Type().IsRegular()) {
			return err
		} else if !entry.IsDir() {
			mode = 0o600
		}
		return errors.Join(os.Chmod(path, mode), atomicfile.SyncDir(path))
	})
}

// begin marks the directory with the configuration to be, and clears what an earlier try left.
func (d *restoreDir) begin(text string) error {
	d.begun = true
	if err := errors.Join(os.Chmod(d.dir, 0o700), atomicfile.Replace(d.path(restoringFile), []byte(text), 0o600)); err != nil {
		return err
	}
	return d.remove(restoredFiles[:len(restoredFiles)-1])
}

func (d *restoreDir) remove(names []string) error {
	for _, name := range names {
		if err := removeIfPresent(d.path(name)); err != nil {
			return err
		}
	}
	return nil
}

func (d *restoreDir) finish() error {
	if err := os.Rename(d.path(restoringFile), d.path(config.FileName)); err != nil {
		return err
	}
	d.finished = true
	return atomicfile.SyncDir(d.dir)
}

// undo takes away what a failed restore wrote.
func (d *restoreDir) undo() (err error) {
	if d.finished {
		return nil
	}
	if d.copied {
		err = os.RemoveAll(d.path(softHSMDir))
	}
	if d.begun && err == nil {
		err = d.remove(restoredFiles)
	}
	if d.made && err == nil {
		err = os.Remove(d.dir)
	}
	return err
}

// relocate returns a backup's configuration with the token that opened the backup, and with the database in dir or
// where the operator said, so that it cannot be that of a live appliance.
func relocate(dir, text string, token config.Token, database config.Database) (string, *config.Config, error) {
	return reconfigure(dir, text, func(c *config.Config) []setting {
		return append(databaseSettings(c, database),
			setting{"token", "uri", c.Token.URI, token.URI},
			setting{"token", "softhsm_dir", c.Token.SoftHSMDir, token.SoftHSMDir},
			setting{"token", "pin_file", c.Token.PINFile, token.PINFile},
			setting{"database", "path", c.Database.Path, restoredDB})
	})
}

type setting struct{ table, key, is, want string }

func databaseSettings(c *config.Config, want config.Database) []setting {
	return []setting{{"database", "password_file", c.Database.PasswordFile, want.PasswordFile}, {"database", "url", c.Database.URL, want.URL}}
}

// reconfigure returns a configuration in which the settings are as wanted. Other lines and comments stay.
func reconfigure(dir, text string, settings func(*config.Config) []setting) (string, *config.Config, error) {
	wrong := func(c *config.Config) []setting {
		return slices.DeleteFunc(settings(c), func(s setting) bool { return s.is == s.want })
	}
	cfg, err := config.Parse(dir, text)
	if err != nil {
		return "", nil, err
	}
	for _, s := range wrong(cfg) {
		text = setKey(text, s.table, s.key, s.want)
	}
	if cfg, err = config.Parse(dir, text); err != nil || len(wrong(cfg)) > 0 {
		return "", nil, fault.New(fault.Invalid, "config-not-movable", "the configuration names its token or database in a form that cannot be changed here").
			WithCause(err).WithHint("each setting needs a line of its own under [token] or [database]; or restore with the token URI and PIN file that the appliance had")
	}
	return text, cfg, nil
}

var (
	tomlTable = regexp.MustCompile(`^\s*\[\s*["']?([^]"'\s]+)`)
	tomlKey   = regexp.MustCompile(`^\s*["']?([\w.]+)["']?\s*=`)
)

// setKey replaces a one-line setting, or adds it under its table's heading.
func setKey(text, table, key, value string) string {
	quoted, _ := json.Marshal(value) // a string always encodes, and the result is also TOML
	var out []string
	current, at := "", -1
	for line := range strings.Lines(text) {
		name := ""
		if m := tomlKey.FindStringSubmatch(line); m != nil {
			name = strings.TrimPrefix(current+"."+m[1], ".")
		} else if m := tomlTable.FindStringSubmatch(line); m != nil {
			if current = m[1]; current == table {
				at = len(out) + 1
			}
		}
		if name == table+"."+key {
			before, _, _ := strings.Cut(line, "=")
			return strings.Join(out, "") + before + "= " + string(quoted) + "\n" + text[len(strings.Join(out, ""))+len(line):]
		}
		out = append(out, line)
	}
	if at < 0 {
		return fmt.Sprintf("%s.%s = %s\n%s", table, key, quoted, text)
	}
	return strings.Join(slices.Insert(out, at, fmt.Sprintf("%s = %s\n", key, quoted)), "")
}
