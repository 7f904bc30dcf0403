package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/cluster/admin"
	"github.com/redoubt-kv/redoubt/internal/conf"
	"github.com/redoubt-kv/redoubt/node/mirror"
)

// exitStatus is an outcome that has been reported already, and only sets the process's status.
type exitStatus int

func (exitStatus) Error() string { return "" }

// clusterCLI is the flags that all of `redoubt cluster` shares.
type clusterCLI struct {
	options admin.Options
	service conf.Service
}

type adminFunc func(ctx context.Context, a *admin.Admin, args []string) error

func clusterCommand() *cobra.Command {
	cli := &clusterCLI{service: conf.DefaultService(0)}
	cmd := &cobra.Command{Use: "cluster", Short: "Create, inspect and resize a cluster"}
	flags, o, tls := cmd.PersistentFlags(), &cli.options, &cli.service.TLS
	flags.StringSliceVar(&o.Sentinels, "sentinels", []string{"127.0.0.1:26379"}, "any of the sentinels, as host:port")
	flags.StringVar(&o.SentinelUser, "sentinel-user", "", "the user on the sentinels")
	flags.StringVar(&o.SentinelPass, "sentinel-pass", "", "the sentinels' password (default $REDOUBT_SENTINEL_PASS)")
	flags.StringVar(&o.Nodes.User, "user", "", "the user on the nodes")
	flags.StringVar(&o.Nodes.Password, "pass", "", "the nodes' password (default $REDOUBT_PASS)")
	flags.BoolVar(&o.External, "external", false, "reach the nodes at their external-announce addresses")
	flags.BoolVar(&tls.Cluster, "tls", false, "connect with TLS")
	flags.StringVar(&tls.CACertFile, "cacert", "", "the certificate authority, for --tls")
	flags.StringVar(&tls.CertFile, "cert", "", "the client certificate, for --tls")
	flags.StringVar(&tls.KeyFile, "key", "", "the client certificate's key")
	cmd.AddCommand(cli.create(), cli.status(), cli.add(), cli.rebalance(), cli.failover(), cli.importRedis(),
		cli.command("remove NODE|SHARD", "Take a node or a shard out, moving its slots first", cobra.ExactArgs(1),
			func(ctx context.Context, a *admin.Admin, args []string) error { return a.Remove(ctx, args[0]) }))
	return cmd
}

func (cli *clusterCLI) command(use, short string, args cobra.PositionalArgs, run adminFunc) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) (err error) {
		o := cli.options
		o.Out = cmd.OutOrStdout()
		o.SentinelPass = cmp.Or(o.SentinelPass, os.Getenv("REDOUBT_SENTINEL_PASS"))
		o.Nodes.Password = cmp.Or(o.Nodes.Password, os.Getenv("REDOUBT_PASS"))
		if o.Nodes.TLS, err = cli.service.ClientTLS(); err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		a := admin.New(o)
		defer a.Close()
		return run(ctx, a, args)
	}}
}

func (cli *clusterCLI) create() *cobra.Command {
	var replicas int
	cmd := cli.command("create HOST:PORT...", "Form a cluster; safe to repeat", cobra.MinimumNArgs(1),
		func(ctx context.Context, a *admin.Admin, args []string) error { return a.Create(ctx, args, replicas) })
	cmd.Flags().IntVar(&replicas, "replicas", 2, "replicas for each master")
	return cmd
}

func (cli *clusterCLI) status() *cobra.Command {
	var asJSON bool
	cmd := cli.command("status", "Show the shards, the sentinels and what is wrong; exits with 0 if healthy, 2 if degraded, 3 if failing", cobra.NoArgs,
		func(ctx context.Context, a *admin.Admin, _ []string) error {
			status, err := a.Status(ctx)
			if err != nil {
				return err
			}
			if !asJSON {
				status.Print(os.Stdout)
			} else if err := json.NewEncoder(os.Stdout).Encode(status); err != nil {
				return err
			}
			return map[admin.Health]error{admin.Degraded: exitStatus(2), admin.Failing: exitStatus(3)}[status.Health]
		})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func (cli *clusterCLI) add() *cobra.Command {
	var shard string
	cmd := cli.command("add HOST:PORT...", "Add a shard, whose first node is its master, or replicas", cobra.MinimumNArgs(1),
		func(ctx context.Context, a *admin.Admin, args []string) error { return a.Add(ctx, args, shard) })
	cmd.Flags().StringVar(&shard, "replica-of", "", "add the nodes to this shard, given by its name or one of its nodes")
	return cmd
}

func (cli *clusterCLI) rebalance() *cobra.Command {
	var dryRun bool
	cmd := cli.command("rebalance", "Share the slots evenly, with the fewest moves", cobra.NoArgs,
		func(ctx context.Context, a *admin.Admin, _ []string) error { return a.Rebalance(ctx, dryRun) })
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "only print the moves")
	return cmd
}

func (cli *clusterCLI) failover() *cobra.Command {
	var force, takeover bool
	cmd := cli.command("failover NODE|SHARD", "Hand a shard over to a replica", cobra.ExactArgs(1),
		func(ctx context.Context, a *admin.Admin, args []string) error {
			style := cluster.Planned
			if force {
				style = cluster.Force
			} else if takeover {
				style = cluster.Takeover
			}
			return a.Failover(ctx, args[0], style)
		})
	cmd.Flags().BoolVar(&force, "force", false, "do not wait for the master; in sync mode this still loses nothing")
	cmd.Flags().BoolVar(&takeover, "takeover", false, "promote the node even if it lacks acknowledged writes")
	cmd.MarkFlagsMutuallyExclusive("force", "takeover")
	return cmd
}

func (cli *clusterCLI) importRedis() *cobra.Command {
	im := admin.Import{Follow: mirror.Follow}
	var sourceTLS bool
	cmd := cli.command("import HOST:PORT", "Copy a running Redis, standalone or cluster, and follow it until Ctrl-C", cobra.ExactArgs(1),
		func(ctx context.Context, a *admin.Admin, args []string) (err error) {
			im.Source, im.Dialer.Password = args[0], cmp.Or(im.Dialer.Password, os.Getenv("REDOUBT_SOURCE_PASS"))
			source := cli.service
			source.TLS.Cluster = sourceTLS
			if im.Dialer.TLS, err = source.ClientTLS(); err != nil {
				return errors.Join(errors.New("--source-tls"), err)
			}
			return a.Import(ctx, im)
		})
	flags := cmd.Flags()
	flags.StringVar(&im.Dialer.User, "source-user", "", "the user on the source")
	flags.StringVar(&im.Dialer.Password, "source-pass", "", "the source's password (default $REDOUBT_SOURCE_PASS)")
	flags.BoolVar(&sourceTLS, "source-tls", false, "connect to the source with TLS, using --cacert, --cert and --key")
	flags.BoolVar(&im.Replace, "replace", false, "empty this cluster first")
	flags.BoolVar(&im.Merge, "merge", false, "keep this cluster's keys, but for those that the source has too")
	cmd.MarkFlagsMutuallyExclusive("replace", "merge")
	flags.BoolVar(&im.Once, "once", false, "stop on catching up")
	return cmd
}
