package aof

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/internal/spec"
	"github.com/redoubt-kv/redoubt/node/disk"
	"github.com/redoubt-kv/redoubt/node/rdb"
)

const (
	// Redis skips any line that starts with '#'.
	timeAnnotation = "#TS:"
	// positionAnnotation has the format's version, and then the fields of a Position.
	positionAnnotation = "#REDOUBT:1 "

	// ReadBuffer is how much of a file is read at once, and the longest line that it may have.
	ReadBuffer = 256 << 10
	// maxArgumentBytes is the longest string that a value can hold.
	maxArgumentBytes = 1<<31 - 1
)

// Position is a place in a replication stream.
type Position struct {
	ID     string // empty if there is no stream
	Offset int64
	Epoch  uint64
	DB     int // the database that the stream has selected there
}

func (p Position) append(dst []byte) []byte {
	dst = append(append(append(dst, positionAnnotation...), p.ID...), ' ')
	dst = append(strconv.AppendInt(dst, p.Offset, 10), ' ')
	dst = append(strconv.AppendUint(dst, p.Epoch, 10), ' ')
	return append(strconv.AppendInt(dst, int64(max(p.DB, 0)), 10), "\r\n"...)
}

func parsePosition(text string) (p Position, ok bool) {
	fields := strings.Fields(text)
	if len(fields) != 4 {
		return p, false
	}
	offset, offsetErr := strconv.ParseUint(fields[1], 10, 63)
	epoch, epochErr := strconv.ParseUint(fields[2], 10, 64)
	db, dbErr := strconv.ParseUint(fields[3], 10, 31)
	return Position{fields[0], int64(offset), epoch, int(db)}, errors.Join(offsetErr, epochErr, dbErr) == nil
}

// Sink takes what a load reads.
type Sink interface {
	// BeginFile starts a file, whose commands begin in database 0 and outside any transaction.
	BeginFile(path string, size int64)
	// Reading comes before each read of a file, with the number of bytes that it asks for.
	Reading(bytes int)
	// Snapshot reads an RDB up to its last byte.
	Snapshot(src *bufio.Reader) error
	// Command takes a command, whose arguments are valid until it returns.
	Command(args [][]byte) error
}

// Resolve returns the command that a file's arguments name, by its real name whatever rename-command says. It refuses
// those that act on a server or a connection and not on data.
func Resolve(args [][]byte) (*spec.Command, error) {
	cmd, refusal := spec.Resolve(args)
	switch {
	case refusal != "":
		return nil, fmt.Errorf("%.200q", refusal)
	case cmd.Has(spec.Write | spec.ReadOnly | spec.MayReplicate):
	case !slices.Contains([]string{"select", "multi", "exec", "ping", "eval", "evalsha", "script|load", "script|flush"}, cmd.Name):
		return nil, fmt.Errorf("%s has no place in an AOF", cmd.Name)
	}
	return cmd, nil
}

// Loaded describes the files that have been read.
type Loaded struct {
	Size, BaseSize int64
	Commands       int64
	// Position is the last that was recorded, and Exact says that no command follows it, or the RDB if there is none.
	Position Position
	Exact    bool
	// Torn is set if the files end in the middle of a command or a transaction.
	Torn *Tear
	// Mismatch is the first part that fails its checksum. It is loaded all the same, and Position is then the last before it.
	Mismatch *Mismatch

	verified Position
}

// Tear is an unfinished end.
type Tear struct {
	Path string
	// Whole is the length of what precedes it.
	Whole, Size int64
}

func (t *Tear) Error() string {
	return fmt.Sprintf("%s: offset %d: the last %d bytes are an unfinished command or transaction", t.Path, t.Whole, t.Size-t.Whole)
}

// Cut removes the unfinished end.
func (t *Tear) Cut(fsys disk.FS) error {
	f, err := fsys.Append(t.Path)
	if err != nil {
		return err
	}
	return errors.Join(f.Truncate(t.Whole), f.Sync(), f.Close())
}

// Copy stores the torn file, from an offset on, under another name.
func (t *Tear) Copy(fsys disk.FS, from int64, path string) error {
	src, _, err := fsys.Open(t.Path)
	if err != nil {
		return err
	}
	defer src.Close()
	if _, err := io.CopyN(io.Discard, src, from); err != nil {
		return err
	}
	return disk.Replace(fsys, path, path+".temp", func(f disk.File) error {
		_, err := io.Copy(f, src)
		return err
	})
}

// Load reads an AOF's files in order, and changes none. A tear is an error only if more data follows it.
func Load(fsys disk.FS, paths []string, sink Sink) (Loaded, error) {
	loaded := Loaded{Exact: true}
	for i, path := range paths {
		sink.Reading(0)
		f, size, err := fsys.Open(path)
		if err != nil {
			return loaded, err
		}
		if loaded.Torn != nil && size > 0 {
			return loaded, errors.Join(fmt.Errorf("%w, and %s follows it", loaded.Torn, path), f.Close())
		}
		sink.BeginFile(path, size)
		r := reader{path: path, size: size, file: f, sink: sink, loaded: &loaded}
		r.src = bufio.NewReaderSize(&r, ReadBuffer)
		if err := errors.Join(r.run(i == 0), f.Close()); err != nil {
			return loaded, fmt.Errorf("%s: %w", path, err)
		}
		if loaded.Size += size; i == 0 {
			loaded.BaseSize = size
		}
	}
	if loaded.Mismatch != nil {
		loaded.Position = loaded.verified
		loaded.Exact = false
	}
	return loaded, nil
}

// A reader reads one file.
type reader struct {
	path   string
	size   int64
	file   io.Reader
	read   int64
	src    *bufio.Reader
	sink   Sink
	loaded *Loaded

	text []byte
	args [][]byte

	sum      checksum
	summedTo int64 // the end of the last sum line; 0 before the first
}

// consumed adds to the checksum, in a file that has one.
func (r *reader) consumed(data []byte) {
	if r.summedTo != 0 {
		r.sum.add(data)
	}
}

func (r *reader) Read(b []byte) (int, error) {
	// What a running node appends after the file was opened is left out.
	if r.read == r.size {
		return 0, io.EOF
	}
	b = b[:min(int64(len(b)), r.size-r.read)]
	r.sink.Reading(len(b))
	n, err := r.file.Read(b)
	r.read += int64(n)
	return n, err
}

func (r *reader) offset() int64 { return r.read - int64(r.src.Buffered()) }

func (r *reader) run(first bool) error {
	if magic, _ := r.src.Peek(len(rdb.Magic)); first && string(magic) == rdb.Magic {
		if err := r.sink.Snapshot(r.src); err != nil {
			return err
		}
	}
	whole, inMulti := r.offset(), false
	for r.offset() < r.size {
		at := r.offset()
		err := r.next()
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			break
		}
		if err == nil && len(r.args) > 0 {
			if inMulti = inMulti && !bytes.EqualFold(r.args[0], []byte("exec")) || bytes.EqualFold(r.args[0], []byte("multi")); !inMulti {
				r.loaded.Exact = false
			}
			r.loaded.Commands++
			err = r.sink.Command(r.args)
		}
		if err != nil {
			return fmt.Errorf("offset %d: %w", at, err)
		}
		if !inMulti {
			whole = r.offset()
		}
	}
	if whole < r.size {
		r.loaded.Torn = &Tear{Path: r.path, Whole: whole, Size: r.size}
	}
	return nil
}

// next reads a command into args, or an annotation.
func (r *reader) next() error {
	r.args, r.text = r.args[:0], r.text[:0]
	if head, _ := r.src.Peek(1); len(head) == 1 && head[0] == '#' {
		line, err := r.src.ReadSlice('\n')
		if err == nil && bytes.HasPrefix(line, []byte(sumAnnotation)) {
			r.verify(line)
			return nil
		}
		r.consumed(line)
		if text, ours := bytes.CutPrefix(line, []byte(positionAnnotation)); ours && err == nil {
			if position, ok := parsePosition(string(text)); ok {
				r.loaded.Position, r.loaded.Exact = position, true
			}
		}
		return r.orZeros(err)
	}
	count, err := r.header('*')
	if err == nil && count == 0 {
		err = errors.New("an empty command")
	}
	for ; err == nil && count > 0; count-- {
		err = r.argument()
	}
	return r.orZeros(err)
}

func (r *reader) header(kind byte) (int64, error) {
	if head, _ := r.src.Peek(1); len(head) == 1 && head[0] != kind {
		return 0, fmt.Errorf("expected %q and found %q", kind, head[0])
	}
	line, err := r.src.ReadSlice('\n')
	if err != nil {
		return 0, err
	}
	r.consumed(line)
	n, ok := resp.ParseInt(bytes.TrimSuffix(line[1:], []byte("\r\n")))
	if !ok || n < 0 || n > maxArgumentBytes {
		return 0, fmt.Errorf("%.20q is no valid length", line)
	}
	return n, nil
}

func (r *reader) argument() error {
	size, err := r.header('$')
	if err != nil {
		return err
	}
	if size+2 > r.size-r.offset() {
		return io.ErrUnexpectedEOF
	}
	start := len(r.text)
	r.text = slices.Grow(r.text, int(size)+2)[:start+int(size)]
	if _, err := io.ReadFull(r.src, r.text[start:]); err != nil {
		return err
	}
	r.args = append(r.args, r.text[start:len(r.text):len(r.text)])
	for _, want := range []byte("\r\n") {
		if c, err := r.src.ReadByte(); err != nil {
			return err
		} else if c != want {
			return errors.Join(errors.New("an argument does not end where its length says"), r.src.UnreadByte())
		}
	}
	r.consumed(append(r.text[start:], "\r\n"...))
	return nil
}

// orZeros turns an error into a tear if nothing but zeros follows, which is how a file that grew just before a power
// cut can end.
func (r *reader) orZeros(err error) error {
	if err == nil || r.offset() == r.size {
		return err
	}
	for {
		c, readErr := r.src.ReadByte()
		if errors.Is(readErr, io.EOF) {
			return io.ErrUnexpectedEOF
		}
		if readErr != nil || c != 0 {
			return err
		}
	}
}
