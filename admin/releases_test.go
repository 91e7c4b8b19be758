package admin

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/epassca/epassca/internal/config"
)

var release = flag.String("release", "", "save what this checkout offers as testdata/release-`NAME`.txt")

// TestReleasesStillWork requires every exported Go name, command, flag and setting of each release to be there still.
// A release's list never changes. To add one, run this on the commit that is released:
//
//	go test ./admin -run TestReleasesStillWork -release 2
func TestReleasesStillWork(t *testing.T) {
	now := surface{}
	now.addPackages(t)
	root := new(app).root()
	root.InitDefaultVersionFlag()
	root.InitDefaultCompletionCmd()
	now.addCommand(root.Name(), root)
	now.addSettings("", reflect.TypeFor[config.Config]())
	if *release != "" {
		now.save(t, "testdata/release-"+*release+".txt")
	}

	lists, _ := filepath.Glob("testdata/release-*.txt")
	if len(lists) == 0 {
		t.Fatal("no release has a list")
	}
	for _, list := range lists {
		text, err := os.ReadFile(list)
		check(t, err)
		for line := range strings.Lines(string(text)) {
			name, was, _ := strings.Cut(strings.TrimSpace(line), ": ")
			if is, ok := now[name]; !ok {
				t.Errorf("%s: %s has gone", list, name)
			} else if was != "" && is != was {
				t.Errorf("%s: %s was %q and is %q", list, name, was, is)
			}
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// surface maps each name that users rely on to its shape, or to "" if only the name has to stay.
type surface map[string]string

func (s surface) save(t *testing.T, path string) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	check(t, err)
	for _, name := range slices.Sorted(maps.Keys(s)) {
		_, err := fmt.Fprintln(f, strings.TrimSuffix(name+": "+s[name], ": "))
		check(t, err)
	}
	check(t, f.Close())
}

func (s surface) addCommand(path string, cmd *cobra.Command) {
	s["command "+path] = ""
	add := func(f *pflag.Flag) {
		shape := "takes a value"
		if f.NoOptDefVal != "" {
			shape = "stands alone"
		}
		s["flag "+path+" --"+f.Name] = shape
		if f.Shorthand != "" {
			s["flag "+path+" -"+f.Shorthand] = shape
		}
	}
	cmd.LocalFlags().VisitAll(add)
	cmd.InheritedFlags().VisitAll(add)
	for _, sub := range cmd.Commands() {
		for _, name := range append([]string{sub.Name()}, sub.Aliases...) {
			s.addCommand(path+" "+name, sub)
		}
	}
}

func (s surface) addSettings(prefix string, table reflect.Type) {
	switch table.Kind() {
	case reflect.Pointer, reflect.Slice:
		s.addSettings(prefix, table.Elem())
	case reflect.Map:
		s.addSettings(prefix+"*.", table.Elem())
	case reflect.Struct:
		for _, field := range reflect.VisibleFields(table) {
			if key, _, _ := strings.Cut(field.Tag.Get("toml"), ","); key != "" && key != "-" {
				s["setting "+prefix+key] = ""
				s.addSettings(prefix+key+".", field.Type)
			}
		}
	}
}

const module = "github.com/epassca/epassca/"

func isInternal(path string) bool { return strings.Contains(path+"/", "/internal/") }

// addPackages reads what the compiler exports of every package that another module can import.
func (s surface) addPackages(t *testing.T) {
	list := exec.Command("go", "list", "-export", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}} {{.Export}}{{end}}`, "../...")
	list.Stderr = os.Stderr
	out, err := list.Output()
	check(t, err)
	for line := range strings.Lines(string(out)) {
		path, export, _ := strings.Cut(strings.TrimSpace(line), " ")
		if isInternal(path) {
			continue
		}
		pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(export) }).Import(path)
		check(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				s.addObject(strings.TrimPrefix(path, module)+"."+name, object)
			}
		}
	}
}

func (s surface) addObject(name string, object types.Object) {
	switch object.(type) {
	case *types.Const:
		s["const "+name] = shape(object.Type())
	case *types.Var:
		s["var "+name] = shape(object.Type())
	case *types.Func:
		s["func "+name] = shape(object.Type())
	case *types.TypeName:
		// An interface's shape is all its methods, since one more would break those who implement it.
		s["type "+name] = shape(object.Type().Underlying())
		if fields, ok := object.Type().Underlying().(*types.Struct); ok {
			s["type "+name] = "struct"
			s.addFields(name, fields)
		}
		for receiver, typ := range map[string]types.Type{name: object.Type(), "*" + name: types.NewPointer(object.Type())} {
			for method := range types.NewMethodSet(typ).Methods() {
				if method.Obj().Exported() {
					s["method "+receiver+"."+method.Obj().Name()] = shape(method.Type())
				}
			}
		}
	}
}

// addFields includes those that an embedded struct promotes, unless an outer one hides them.
func (s surface) addFields(name string, fields *types.Struct) {
	for field := range fields.Fields() {
		typ := field.Type()
		if pointer, ok := typ.(*types.Pointer); ok {
			typ = pointer.Elem()
		}
		if inner, ok := typ.Underlying().(*types.Struct); ok && field.Embedded() {
			s.addFields(name, inner)
		}
	}
	for field := range fields.Fields() {
		if field.Exported() {
			s["field "+name+"."+field.Name()] = shape(field.Type())
		}
	}
}

var parameterName = regexp.MustCompile(`(\(|, )\w+ `)

// shape spells a type without its parameters' names. It is "" if the type mentions an internal one, which may change.
func shape(typ types.Type) string {
	internal := false
	text := types.TypeString(typ, func(pkg *types.Package) string {
		internal = internal || isInternal(pkg.Path())
		return strings.TrimPrefix(pkg.Path(), module)
	})
	if internal {
		return ""
	}
	return parameterName.ReplaceAllString(text, "$1")
}
