// Command bench measures Redoubt beside redis-server, in turn and in one run, and prints the ratios. It needs Linux,
// two cores, redis-server, redis-benchmark and, for the proxy, nutcracker. All load goes to loopback.
package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

type group struct {
	name string
	run  func(*session)
}

func groups() []group {
	return []group{
		{"strings", benchStrings}, {"unpinned", benchUnpinned}, {"cluster", benchCluster}, {"types", benchTypes},
		{"aof", benchAOF}, {"evicting", benchEvicting}, {"large", benchLarge}, {"connections", benchConnections},
		{"scripts", benchScripts}, {"memory", benchMemory}, {"growth", benchGrowth}, {"expiry", benchExpiry},
		{"bgsave", benchSnapshot}, {"sync", benchSync}, {"failover", benchFailover}, {"recovery", benchRecovery},
		{"far", benchFarReads}, {"up", benchUp}, {"proxy", benchProxy}, {"reshard", benchReshard},
	}
}

func main() {
	binary := flag.String("binary", "./redoubt", "the build to measure")
	only := flag.String("only", "", "run the groups that match this regular expression")
	rounds := flag.Int("rounds", 3, "how many times each side runs; the median counts")
	list := flag.Bool("list", false, "print the groups' names")
	flag.Parse()
	if err := run(*binary, *only, *rounds, *list); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(binary, only string, rounds int, list bool) error {
	pattern, err := regexp.Compile(only)
	if err != nil {
		return err
	}
	chosen := slices.DeleteFunc(groups(), func(g group) bool { return !pattern.MatchString(g.name) })
	if len(chosen) == 0 || rounds < 1 {
		return fmt.Errorf("nothing to run for %q in %d rounds; -list prints the groups", only, rounds)
	}
	if binary, err = filepath.Abs(binary); err != nil {
		return err
	}
	if err := os.Setenv("REDOUBT_BINARY", binary); err != nil {
		return err
	}
	failed := 0
	for _, g := range chosen {
		if fmt.Println("##", g.name); !list && !runSession(rounds, g.run) {
			failed++
		}
	}
	if failed > 0 {
		return fmt.Errorf("%d groups did not finish", failed)
	}
	return nil
}
