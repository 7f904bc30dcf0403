package store

import (
	"fmt"
	"math/bits"

	"golang.org/x/sys/unix"
)

// mappingSize is how much address space is asked for at once. Few large mappings stay clear of vm.max_map_count.
const mappingSize = 32 << 20

// outOfMemory is the panic of a store that the system refuses memory.
type outOfMemory struct{ error }

// RecoverOutOfMemory makes an error of that panic, and must be deferred. The store can then only be closed.
func RecoverOutOfMemory(err *error) {
	switch cause := recover().(type) {
	case nil:
	case outOfMemory:
		*err = cause
	default:
		panic(cause)
	}
}

// pages hands out address ranges whose sizes are powers of two. A range that comes back loses its pages and is reused.
type pages struct {
	mappings [][]byte
	rest     []byte
	spare    [64][][]byte // by the logarithm of the size
}

func (p *pages) take(n int) []byte {
	order := bits.Len(uint(n - 1))
	size := 1 << order
	if list := p.spare[order]; len(list) > 0 {
		p.spare[order] = list[:len(list)-1]
		return list[len(list)-1]
	}
	if len(p.rest) < size {
		mem, err := unix.Mmap(-1, 0, max(size, mappingSize), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
		if err != nil {
			panic(outOfMemory{fmt.Errorf("out of memory mapping %d bytes: %w; give the process more, or add shards", size, err)})
		}
		refuseHugePages(mem)
		p.mappings, p.rest = append(p.mappings, mem), mem
	}
	mem := p.rest[:size:size]
	p.rest = p.rest[size:]
	return mem
}

func (p *pages) give(mem []byte) {
	_ = unix.Madvise(mem, dropPages) // on failure the pages merely stay resident
	order := bits.Len(uint(len(mem) - 1))
	p.spare[order] = append(p.spare[order], mem)
}

func (p *pages) unmap() {
	for _, mem := range p.mappings {
		_ = unix.Munmap(mem) // fails only for a range that is not a mapping
	}
	*p = pages{}
}
