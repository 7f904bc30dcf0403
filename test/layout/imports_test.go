// Package layout checks the rules that the tree keeps.
package layout

import (
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/test/harness"
)

const module = "github.com/redoubt-kv/redoubt/"

// eachImport visits the imports of every file that is not a test.
func eachImport(t *testing.T, visit func(file, imported string)) {
	root := harness.Root()
	err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return nil //nolint:nilerr // other tests create and remove files meanwhile
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		for _, spec := range file.Imports {
			imported, _ := strconv.Unquote(spec.Path.Value)
			visit(strings.TrimPrefix(path, root+"/"), imported)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestImportsPointOneWay(t *testing.T) {
	below := map[string][]string{
		"node": {"cluster", "internal"}, "sentinel": {"cluster", "internal"}, "proxy": {"cluster", "internal"},
		"cluster": {"internal"}, "internal": {}, "recipes": {},
	}
	checked := 0
	eachImport(t, func(file, imported string) {
		from, _, _ := strings.Cut(file, "/")
		path, ours := strings.CutPrefix(imported, module)
		to, _, _ := strings.Cut(path, "/")
		if strings.HasPrefix(file, "internal/health/") && path == "cluster" {
			return // It diagnoses a topology for sentinels, proxies and cluster/admin, so no one of them can hold it.
		}
		if allowed, ruled := below[from]; ours && ruled {
			if checked++; to != from && !slices.Contains(allowed, to) {
				t.Errorf("%s imports %s", file, path)
			}
		}
	})
	if checked == 0 {
		t.Fatal("found no imports")
	}
}

func TestUnsafeStaysInTheSocketCalls(t *testing.T) {
	eachImport(t, func(file, imported string) {
		if imported == "C" || imported == "unsafe" && !strings.HasPrefix(file, "internal/socket/") {
			t.Errorf("%s imports %s", file, imported)
		}
	})
}
