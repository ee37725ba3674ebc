//go:build extras

// The programs that only the tests on kind and the benchmarks need, which the demo does not wait for.
package main

import (
	"os"

	"k8s.io/component-base/cli"
	scheduler "k8s.io/kubernetes/cmd/kube-scheduler/app"
	kind "sigs.k8s.io/kind/cmd/kind/app"
)

func init() {
	roles["kind"] = kind.Main
	roles["kube-scheduler"] = func() { os.Exit(cli.Run(scheduler.NewSchedulerCommand())) }
}
