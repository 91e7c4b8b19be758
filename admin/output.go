package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/epassca/epassca/internal/base/atomicfile"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/base/printable"
)

// report prints v as JSON under --json, and otherwise whatever text writes.
func (a *app) report(v any, text func(*page)) error {
	if a.json {
		enc := json.NewEncoder(a.stdout)
		enc.SetIndent("", "  ")
		return enc.Encode(v)
	}
	p := newPage(a.stdout)
	text(p)
	return p.w.Flush()
}

// page is text for a terminal. Everything written through it is escaped, so it may hold other people's names.
type page struct{ w *tabwriter.Writer }

func newPage(w io.Writer) *page { return &page{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

// linef prints one line.
func (p *page) linef(format string, args ...any) {
	fmt.Fprintln(p.w, printable.Line(fmt.Sprintf(format, args...)))
}

// row prints cells, aligned with those of the rows next to it.
func (p *page) row(cells ...any) {
	text := make([]string, len(cells))
	for i, cell := range cells {
		text[i] = printable.Line(fmt.Sprint(cell))
	}
	fmt.Fprintln(p.w, strings.Join(text, "\t"))
}

// outputFile is the --out and --force pair of flags.
type outputFile struct {
	path  string
	force bool
}

func (o *outputFile) addFlags(cmd *cobra.Command, usage string) {
	cmd.Flags().StringVar(&o.path, "out", "", usage)
	cmd.Flags().BoolVar(&o.force, "force", false, "overwrite the output file if it exists")
}

// check fails if write would. Call it before doing something that cannot be undone.
func (o *outputFile) check() error {
	if o.path == "" {
		return nil
	}
	if info, err := os.Lstat(o.path); err == nil {
		if !info.Mode().IsRegular() {
			return fault.New(fault.Invalid, "file-exists", "%s exists and is not a regular file", o.path)
		}
		if !o.force {
			return o.exists()
		}
	}
	if err := unix.Access(filepath.Dir(o.path), unix.W_OK); err != nil {
		return &fs.PathError{Op: "write", Path: o.path, Err: err}
	}
	return nil
}

func (o *outputFile) write(data []byte, perm fs.FileMode) error {
	if err := o.check(); err != nil {
		return err
	}
	if o.force {
		return atomicfile.Replace(o.path, data, perm)
	}
	err := atomicfile.Create(o.path, data, perm)
	if errors.Is(err, fs.ErrExist) {
		return o.exists()
	}
	return err
}

func (o *outputFile) exists() error {
	return fault.New(fault.Conflict, "file-exists", "%s already exists", o.path).
		WithHint("choose another name, or pass --force to overwrite it")
}

// required marks flags that the command cannot run without.
func required(cmd *cobra.Command, flags ...string) {
	for _, flag := range flags {
		if err := cmd.MarkFlagRequired(flag); err != nil {
			panic(err) // the flag is not defined
		}
	}
}
