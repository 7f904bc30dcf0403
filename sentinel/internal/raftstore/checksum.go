package raftstore

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/hashicorp/raft"
)

// Bolt has no checksums for its values. Each one here sits where a release without them does not look, and goes when
// such a release rewrites the value. So a value that has none is accepted.

const (
	checksumFormat = 1
	numberSize     = 8
	recordPrefix   = `{"CRC32":"`
)

var errChecksum = errors.New("its checksum is wrong")

func checksum(data []byte) []byte {
	return binary.BigEndian.AppendUint32([]byte{checksumFormat}, crc32.ChecksumIEEE(data))
}

func entryChecksum(entry *raft.Log) []byte {
	data := binary.BigEndian.AppendUint64(nil, entry.Index)
	data = binary.BigEndian.AppendUint64(data, entry.Term)
	data = append(data, byte(entry.Type))
	return checksum(append(data, entry.Data...))
}

func sealEntry(entry raft.Log) *raft.Log {
	entry.Extensions = entryChecksum(&entry)
	return &entry
}

func readEntry(log raft.LogStore, index uint64, entry *raft.Log) error {
	*entry = raft.Log{}
	err := log.GetLog(index, entry)
	switch {
	case errors.Is(err, raft.ErrLogNotFound):
		return err
	case err != nil:
		return fmt.Errorf("entry %d cannot be decoded: %w", index, err)
	case len(entry.Extensions) > 0 && !bytes.Equal(entry.Extensions, entryChecksum(entry)):
		return fmt.Errorf("entry %d: %w", index, errChecksum)
	case entry.Index != index || entry.Term == 0 || entry.Type > raft.LogConfiguration:
		return fmt.Errorf("entry %d has the index %d, the term %d and the type %d", index, entry.Index, entry.Term, entry.Type)
	}
	entry.Extensions = nil
	return nil
}

func sealNumber(n uint64) []byte {
	value := binary.BigEndian.AppendUint64(nil, n)
	return append(value, checksum(value)...)
}

func unsealNumber(value []byte) (uint64, error) {
	if len(value) < numberSize || len(value) > numberSize && !bytes.Equal(value[numberSize:], checksum(value[:numberSize])) {
		return 0, errChecksum
	}
	return binary.BigEndian.Uint64(value), nil
}

// sealRecord gives a JSON object a first field, which is the checksum of the text after it.
func sealRecord(object []byte) []byte {
	fields := object[1:]
	return fmt.Appendf(nil, `%s%x",%s`, recordPrefix, checksum(fields), fields)
}

func checkRecord(value []byte) error {
	if rest, sealed := bytes.CutPrefix(value, []byte(recordPrefix)); sealed {
		_, fields, _ := bytes.Cut(rest, []byte(","))
		if !bytes.Equal(value, sealRecord(append([]byte("{"), fields...))) {
			return errChecksum
		}
	}
	if !json.Valid(value) {
		return errors.New("it is not JSON")
	}
	return nil
}
