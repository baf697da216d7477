package main

import (
	"context"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A module is one version of the source, in a folder.
type module struct {
	dir  string
	path string
	// public lists the packages that another module can import.
	public   []string
	importer types.Importer
}

func openModule(dir string) (*module, error) {
	m := &module{dir: dir}
	m.importer = importer.ForCompiler(token.NewFileSet(), "gc", m.openExportData)
	var err error
	m.path, err = m.goList("-m")
	if err != nil {
		return nil, err
	}
	packages, err := m.goList("-find", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
	if err != nil {
		return nil, err
	}
	m.public = slices.DeleteFunc(strings.Fields(packages), isInternal)
	return m, nil
}

func isInternal(importPath string) bool {
	return slices.Contains(strings.Split(importPath, "/"), "internal")
}

func (m *module) goList(args ...string) (string, error) {
	cmd := exec.CommandContext(context.Background(), "go", append([]string{"list"}, args...)...)
	cmd.Dir = m.dir
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("go list in %s: %w", m.dir, err)
	}
	return strings.TrimSpace(string(out)), nil
}

// openExportData compiles a package, and opens the compiler's description of it.
func (m *module) openExportData(importPath string) (io.ReadCloser, error) {
	file, err := m.goList("-export", "-f", "{{.Export}}", importPath)
	if err != nil {
		return nil, err
	}
	return os.Open(file)
}

// owns reports whether a package belongs to the module.
func (m *module) owns(pkg *types.Package) bool {
	return pkg != nil && strings.HasPrefix(pkg.Path(), m.path+"/")
}

// lookup returns what a public package declares under a name, or nil.
func (m *module) lookup(importPath, name string) (types.Object, error) {
	if !slices.Contains(m.public, importPath) {
		return nil, nil
	}
	pkg, err := m.importer.Import(importPath)
	if err != nil {
		return nil, err
	}
	return pkg.Scope().Lookup(name), nil
}

// documented returns all that client exports, and then what its examples and the docs name of other packages.
func (m *module) documented() ([]types.Object, error) {
	client, err := m.importer.Import(m.path + "/client")
	if err != nil {
		return nil, err
	}
	var objects []types.Object
	for _, name := range client.Scope().Names() {
		if token.IsExported(name) {
			objects = append(objects, client.Scope().Lookup(name))
		}
	}
	text, err := m.documentation()
	if err != nil {
		return nil, err
	}
	for _, importPath := range m.public {
		qualified := regexp.MustCompile(`\b` + path.Base(importPath) + `\.([A-Z]\w*)`)
		for _, match := range qualified.FindAllStringSubmatch(text, -1) {
			object, err := m.lookup(importPath, match[1])
			if err != nil {
				return nil, err
			}
			if object != nil && !slices.Contains(objects, object) {
				objects = append(objects, object)
			}
		}
	}
	return objects, nil
}

// documentation returns the text of client's examples, the README and the docs.
func (m *module) documentation() (string, error) {
	var text strings.Builder
	for _, pattern := range []string{"client/example*_test.go", "README.md", "docs/*.md"} {
		files, err := filepath.Glob(filepath.Join(m.dir, pattern))
		if err != nil {
			return "", err
		}
		for _, file := range files {
			data, err := os.ReadFile(file)
			if err != nil {
				return "", err
			}
			text.Write(data)
		}
	}
	return text.String(), nil
}
