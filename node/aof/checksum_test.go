package aof

import (
	"io"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/node/disk/faulty"
)

// written returns what a log makes of one write for each value, at offsets from first.
func written(t *testing.T, first int64, values ...string) string {
	fsys := faulty.New()
	file, err := fsys.Append("/file")
	if err != nil {
		t.Fatal(err)
	}
	log := NewLog(file, func() {})
	for i, value := range values {
		log.Append(Entry{Commands: []byte(command("SET", "k", value)), After: Position{ID: "id", Offset: first + int64(i)}})
		if err := log.Flush(true); err != nil {
			t.Fatal(err)
		}
	}
	src, _, err := fsys.Open("/file")
	if err != nil {
		t.Fatal(err)
	}
	text, err := io.ReadAll(src)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestNoChangedByteOfACommandOrPositionPassesForIntact(t *testing.T) {
	text := written(t, 1, "one", "two")
	for i := len(sumAnnotation) + 2; i < strings.LastIndex(text, sumAnnotation); i++ {
		for _, flip := range []byte{1, 2, 0x20} {
			damaged := []byte(text)
			damaged[i] ^= flip
			if loaded, err := loadText(t, string(damaged)); err == nil && loaded.Torn == nil && loaded.Exact {
				t.Errorf("%q passes", damaged)
			}
		}
	}
}

func TestAMismatchLeavesThePositionBeforeIt(t *testing.T) {
	loaded, err := loadText(t, strings.Replace(written(t, 1, "one", "two", "six"), "two", "ten", 1))
	if err != nil || loaded.Mismatch == nil || loaded.Exact || loaded.Position.Offset != 1 {
		t.Errorf("%+v, %v", loaded, err)
	}
}

func TestALogMayContinueAFileWithOrWithoutSums(t *testing.T) {
	const withoutSums = "*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n#REDOUBT:1 id 1 0 0\r\n"
	for _, before := range []string{withoutSums, written(t, 1, "one"), written(t, 1, "one") + withoutSums} {
		loaded, err := loadText(t, before+written(t, 2, "two"))
		if err != nil || loaded.Mismatch != nil || !loaded.Exact || loaded.Position.Offset != 2 {
			t.Errorf("after %q: %+v, %v", before, loaded, err)
		}
	}
}
