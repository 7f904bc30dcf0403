package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/internal/glob"
)

// Get returns the names and values, alternating, of the directives that match any of the patterns.
func (c *Config) Get(patterns [][]byte) []string {
	var pairs []string
	for _, s := range c.table() {
		for _, name := range []string{s.Name, s.Alias} {
			matches := func(pattern []byte) bool { return glob.Match(pattern, []byte(name), true) }
			if name != "" && !s.Has(conf.Hidden) && slices.ContainsFunc(patterns, matches) {
				pairs = append(pairs, name, s.Get())
			}
		}
	}
	return pairs
}

// With returns a copy of c with names and values, alternating, applied as CONFIG SET applies them, and the names
// among them that have no effect. local says whether the client is on this host. An error's text is Redis's.
func (c *Config) With(pairs [][]byte, local bool) (next Config, inert []string, err error) {
	next = *c
	table := next.table()
	var settings []*conf.Setting
	for pair := range slices.Chunk(pairs, 2) {
		name := string(pair[0])
		s := table.Find(name)
		switch {
		case s == nil || s.Has(conf.Hidden):
			return next, nil, conf.ReplyError("Unknown option or number of arguments for CONFIG SET - '" + name + "'")
		case s.Has(conf.Fixed):
			err = errors.New("can't set immutable config")
		case s.Has(conf.Protected) && !c.EnableProtectedConfigs.Admits(local):
			err = errors.New("can't set protected config")
		case slices.Contains(settings, s):
			err = errors.New("duplicate parameter")
		}
		if err != nil {
			return next, nil, SetError(name, err)
		}
		settings = append(settings, s)
	}
	for i, s := range settings {
		if err := s.Assign([]string{string(pairs[2*i+1])}); err != nil {
			return next, nil, SetError(s.Name, err)
		}
		if s.Has(conf.Inert) {
			inert = append(inert, s.Name)
		}
	}
	if next.MaxClients > c.MaxClients {
		if err := next.CheckMaxClients(next.ReservedDescriptors()); err != nil {
			return next, nil, SetError("maxclients", err)
		}
	}
	return next, inert, nil
}

// deploymentDescriptors is for three links to each of seven sentinels, for replicas that come past maxclients, and for slot moves.
const deploymentDescriptors = 48

// ReservedDescriptors is how many file descriptors the node keeps from its clients.
func (c *Config) ReservedDescriptors() int {
	if len(c.Sentinels) > 0 {
		return conf.ReservedDescriptors + deploymentDescriptors
	}
	return conf.ReservedDescriptors
}

// SetError words the refusal of a CONFIG SET.
func SetError(name string, cause error) error {
	return fmt.Errorf("CONFIG SET failed (possibly related to argument '%s') - %w", name, cause)
}

// IsSecret reports whether a directive's value must not be shown to monitors or kept in the slow log.
func IsSecret(name string) bool {
	s := new(Config).table().Find(name)
	return s != nil && s.Has(conf.Secret)
}

// Rewrite stores c in the file that it was loaded from.
func (c *Config) Rewrite() error {
	if c.File == "" {
		return conf.ReplyError("The server is running without a config file")
	}
	defaults := Default()
	defaults.Dir = "" // The next start may be from another directory.
	if err := c.table().Rewrite(c.File, defaults.table()); err != nil {
		return fmt.Errorf("%w: %w", conf.ReplyError("Rewriting config file"), err)
	}
	return nil
}
