// Package headroom finds how much more memory the process can take before the system refuses it or kills it. It reads /proc
// and /sys, so the caller must not hold the executor lock.
package headroom

import (
	"io/fs"
	"math"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Unknown is the headroom on a system that tells of no limit.
const Unknown = math.MaxInt64

// Bytes returns the least that the machine, the process's control groups and its ulimits leave. Swap does not count.
func Bytes() int64 {
	root := os.DirFS("/")
	return min(ofMachine(root), ofControlGroups(root), ofLimit(root, unix.RLIMIT_AS, "VmSize:"), ofLimit(root, unix.RLIMIT_DATA, "VmData:"))
}

func ofMachine(root fs.FS) int64 {
	available, ok := field(root, "proc/meminfo", "MemAvailable:")
	if !ok {
		return Unknown
	}
	return available << 10
}

func ofLimit(root fs.FS, resource int, usage string) int64 {
	var limit unix.Rlimit
	if unix.Getrlimit(resource, &limit) != nil || limit.Cur >= Unknown {
		return Unknown
	}
	used, ok := field(root, "proc/self/status", usage)
	if !ok {
		return Unknown
	}
	return int64(limit.Cur) - used<<10
}

// hierarchy names the files of one version of control groups.
type hierarchy struct{ mount, limit, usage, statPrefix string }

var (
	version1 = hierarchy{"sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"}
	version2 = hierarchy{"sys/fs/cgroup", "memory.max", "memory.current", ""}
)

func ofControlGroups(root fs.FS) int64 {
	room := int64(Unknown)
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // without it there are none
	for line := range strings.Lines(string(groups)) {
		parts := strings.SplitN(strings.TrimSpace(line), ":", 3)
		switch {
		case len(parts) < 3:
		case parts[1] == "":
			room = min(room, version2.room(root, parts[2]))
		case slices.Contains(strings.Split(parts[1], ","), "memory"):
			room = min(room, version1.room(root, parts[2]))
		}
	}
	return room
}

// room looks at a group and each one above it. A container may see only its own, as the top one.
func (h hierarchy) room(root fs.FS, group string) int64 {
	room := int64(Unknown)
	for group = path.Join("/", group); ; group = path.Dir(group) {
		dir := path.Join(h.mount, group)
		if limit, limited := field(root, path.Join(dir, h.limit), ""); limited {
			used, _ := field(root, path.Join(dir, h.usage), "")
			for _, cache := range []string{"active_file ", "inactive_file "} { // the kernel gives these back on demand
				cached, _ := field(root, path.Join(dir, "memory.stat"), h.statPrefix+cache)
				used -= cached
			}
			room = min(room, limit-max(used, 0))
		}
		if group == "/" {
			return room
		}
	}
}

// field returns the number that follows a prefix on the first line of a file that has it.
func field(root fs.FS, file, prefix string) (int64, bool) {
	text, _ := fs.ReadFile(root, file) // a missing file has no such line
	for line := range strings.Lines(string(text)) {
		if rest, found := strings.CutPrefix(line, prefix); found {
			digits, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
			number, err := strconv.ParseInt(digits, 10, 64)
			return number, err == nil
		}
	}
	return 0, false
}
