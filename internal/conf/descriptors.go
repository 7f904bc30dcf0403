package conf

import (
	"fmt"
	"math"

	"golang.org/x/sys/unix"
)

// ReservedDescriptors is what every role keeps from its clients, as Redis does: for its files and listeners, the Go runtime,
// and the connections that an Admission has yet to admit or refuse. A role adds what its own links need.
const ReservedDescriptors = 32

// DescriptorLimit is how many files the process may have open. Go has already raised that to the hard limit.
func DescriptorLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return math.MaxInt
	}
	return int(min(limit.Cur, math.MaxInt))
}

// ReservedWithLinks is the reserve of a role whose own links grow with its work, and so with the limit. A proxy takes one for each
// client that blocks, subscribes or watches, and a sentinel for each probe of a server.
func ReservedWithLinks() int {
	return ReservedDescriptors + max(ReservedDescriptors, DescriptorLimit()/8)
}

// FitMaxClients lowers MaxClients, with a warning, so that clients leave reserve descriptors free. It fails if that leaves
// room for no client.
func (s *Service) FitMaxClients(reserve int, log *Logger) error {
	limit := DescriptorLimit()
	if s.MaxClients <= limit-reserve {
		return nil
	}
	needed := s.MaxClients + reserve
	if limit <= reserve {
		return fmt.Errorf("'ulimit -n' is %d, and %d descriptors are needed besides those of clients; raise it to %d", limit, reserve, needed)
	}
	log.Warningf("maxclients has been reduced to %d, because 'ulimit -n' is %d; to serve %d clients, raise it to %d",
		limit-reserve, limit, s.MaxClients, needed)
	s.MaxClients = limit - reserve
	return nil
}

// CheckMaxClients is FitMaxClients for a change at run time, which is refused instead.
func (s *Service) CheckMaxClients(reserve int) error {
	if most := DescriptorLimit() - reserve; s.MaxClients > most {
		return ReplyError(fmt.Sprint("The operating system is not able to handle the specified number of clients, try with ", most))
	}
	return nil
}
