package aof

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/redoubt-kv/redoubt/node/disk"
	"github.com/redoubt-kv/redoubt/node/rdb"
	"github.com/redoubt-kv/redoubt/node/value"
)

// maxListed bounds the aux fields and databases that a report lists.
const maxListed = 64

// Check verifies an RDB, an AOF, a manifest or a directory that has one, and describes it to out. With fix it cuts a
// torn end, after copying that file.
func Check(fsys disk.FS, path string, fix bool, out io.Writer) error {
	paths, err := filesAt(fsys, path)
	if err != nil {
		return err
	}
	c := &checker{out: out}
	loaded, err := Load(fsys, paths, c)
	if err != nil {
		return err
	}
	if loaded.Commands > 0 {
		fmt.Fprintf(out, "%d commands\n", loaded.Commands)
	}
	if p := loaded.Position; p.ID != "" {
		fmt.Fprintf(out, "last recorded position: replication ID %q, offset %d, epoch %d\n", p.ID, p.Offset, p.Epoch)
	}
	if loaded.Mismatch != nil {
		return fmt.Errorf("%w; a node loads it, and takes a full sync if another has the data", loaded.Mismatch)
	}
	if tear := loaded.Torn; tear != nil {
		if !fix {
			return fmt.Errorf("%w; --fix cuts them off", tear)
		}
		backup, err := repair(fsys, tear)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "cut %d bytes from %s; the file as it was is %s\n", tear.Size-tear.Whole, tear.Path, backup)
	}
	fmt.Fprintln(out, "OK")
	return nil
}

func filesAt(fsys disk.FS, path string) ([]string, error) {
	if strings.HasSuffix(path, manifestSuffix) {
		return filesIn(fsys, path)
	}
	names, err := fsys.List(path)
	if err != nil {
		return []string{path}, nil //nolint:nilerr // it is no directory, and opening it will tell the rest
	}
	names = slices.DeleteFunc(names, func(name string) bool {
		return !strings.HasSuffix(name, manifestSuffix) || strings.HasPrefix(name, "temp-")
	})
	if len(names) != 1 {
		return nil, fmt.Errorf("%s has %d manifests; name the file to check", path, len(names))
	}
	return filesIn(fsys, path+"/"+names[0])
}

// repair refuses while a node holds the AOF, whose end may look torn only because it is being written.
func repair(fsys disk.FS, tear *Tear) (backup string, err error) {
	if name, isPart := strings.CutSuffix(tear.Path, ".incr.aof"); isPart {
		lock, err := fsys.Lock(name[:max(strings.LastIndexByte(name, '.'), 0)] + ".lock")
		if err != nil {
			return "", err
		}
		defer lock.Close()
	}
	backup = tear.Path + ".bak"
	for i := 2; exists(fsys, backup); i++ {
		backup = fmt.Sprintf("%s.%d.bak", tear.Path, i)
	}
	if err := tear.Copy(fsys, 0, backup); err != nil {
		return "", err
	}
	return backup, tear.Cut(fsys)
}

func exists(fsys disk.FS, path string) bool {
	f, _, err := fsys.Open(path)
	return err == nil && f.Close() == nil
}

// A checker is a Sink that keeps only counts.
type checker struct{ out io.Writer }

func (c *checker) BeginFile(path string, size int64) {
	fmt.Fprintf(c.out, "%s: %d bytes\n", path, size)
}

func (c *checker) Reading(int) {}

func (c *checker) Command(args [][]byte) error {
	_, err := Resolve(args)
	return err
}

type census struct {
	keys, expiring int
	byType         [value.TypeBloom + 1]int
}

func (c *checker) Snapshot(src *bufio.Reader) error {
	r, databases, functions, fields := rdb.NewReader(src, value.DefaultLimits()), map[int]*census{}, 0, 0
	for {
		record, err := r.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a truncated file
			break
		}
		if err != nil {
			return err
		}
		switch record.Kind {
		case rdb.KindAux:
			if fields++; fields <= maxListed {
				fmt.Fprintf(c.out, "  %.100q = %.100q\n", record.Key, record.Text)
			}
		case rdb.KindFunction:
			functions++
		case rdb.KindKey:
			db := cmp.Or(databases[record.DB], &census{})
			databases[record.DB] = db
			db.keys++
			if db.byType[record.Value.Type]++; record.HasExpiry {
				db.expiring++
			}
		}
	}
	fmt.Fprintf(c.out, "  RDB version %d, with %d function libraries\n", r.Version(), functions)
	for _, index := range slices.Sorted(maps.Keys(databases))[:min(len(databases), maxListed)] {
		db := databases[index]
		fmt.Fprintf(c.out, "  database %d: %d keys, %d with an expiry time", index, db.keys, db.expiring)
		for t, count := range db.byType {
			if count > 0 {
				fmt.Fprintf(c.out, "; %v %d", value.Type(t), count)
			}
		}
		fmt.Fprintln(c.out)
	}
	return nil
}
