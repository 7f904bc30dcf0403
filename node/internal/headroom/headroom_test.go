package headroom

import (
	"testing"
	"testing/fstest"
)

func TestTheTightestControlGroupCountsWithoutItsFileCache(t *testing.T) {
	for name, c := range map[string]struct {
		files map[string]string
		want  int64
	}{
		"none": {nil, Unknown},
		"version 2, limited above": {map[string]string{
			"proc/self/cgroup":                   "0::/pod/app\n",
			"sys/fs/cgroup/pod/app/memory.max":   "max\n",
			"sys/fs/cgroup/pod/memory.max":       "1000\n",
			"sys/fs/cgroup/pod/memory.current":   "900\n",
			"sys/fs/cgroup/pod/memory.stat":      "anon 600\ninactive_file 200\nactive_file 100\n",
			"sys/fs/cgroup/other/app/memory.max": "1\n",
		}, 400},
		"version 1, in a container": {map[string]string{
			"proc/self/cgroup":                           "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/\n",
			"sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n",
			"sys/fs/cgroup/memory/memory.usage_in_bytes": "900\n",
			"sys/fs/cgroup/memory/memory.stat":           "inactive_file 1\ntotal_inactive_file 50\n",
		}, 150},
	} {
		root := fstest.MapFS{}
		for file, text := range c.files {
			root[file] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := ofControlGroups(root); got != c.want {
			t.Errorf("%s: %d, want %d", name, got, c.want)
		}
	}
}

func TestTheMachineOffersWhatIsAvailable(t *testing.T) {
	root := fstest.MapFS{"proc/meminfo": {Data: []byte("MemFree:   1 kB\nMemAvailable:   3 kB\n")}}
	if got := ofMachine(root); got != 3072 {
		t.Fatal(got)
	}
}
