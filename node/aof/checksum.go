package aof

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"
)

// A position line says that the file holds a stream up to there, which a changed byte would make false. So each is followed
// by a line with the CRC-32C of all that was written since the previous such line. A line without a sum begins the count,
// because what an earlier run left in the file is not known to the writer.
const sumAnnotation = "#REDOUBT-SUM:1"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum is the running sum of one file.
type checksum uint32

func (c *checksum) add(data []byte) { *c = checksum(crc32.Update(uint32(*c), castagnoli, data)) }

// appendLine writes the sum out and begins the next.
func (c *checksum) appendLine(dst []byte) []byte {
	var sum [4]byte
	binary.BigEndian.PutUint32(sum[:], uint32(*c))
	*c = 0
	dst = append(dst, sumAnnotation+" "...)
	return append(hex.AppendEncode(dst, sum[:]), "\r\n"...)
}

// Mismatch is a part of a file that is not what the node wrote: it has been damaged or edited.
type Mismatch struct {
	Path     string
	From, To int64
}

func (m *Mismatch) Error() string {
	return fmt.Sprintf("%s: offsets %d to %d do not match their checksum, so they have been damaged or edited", m.Path, m.From, m.To)
}

// verify takes a sum line that ends at the reader's offset.
func (r *reader) verify(line []byte) {
	var buffer [len(sumAnnotation) + 11]byte
	want := r.sum.appendLine(buffer[:0])
	switch {
	case r.loaded.Mismatch != nil:
	case bytes.Equal(line, want) || string(line) == sumAnnotation+"\r\n":
		r.loaded.verified = r.loaded.Position
	default:
		r.loaded.Mismatch = &Mismatch{r.path, r.summedTo, r.offset()}
	}
	r.summedTo = r.offset()
}
