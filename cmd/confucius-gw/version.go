package main

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
)

// release is set by the Makefile.
var release string

func version() string {
	built := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok {
		built = info.Main.Version
	}
	return cmp.Or(release, built)
}

func showVersion(_ context.Context, args []string) error {
	if _, err := newFlags("confucius-gw version: print the version.").parse(args); err != nil {
		return err
	}
	_, err := fmt.Printf("confucius-gw %s (%s, %s)\n", version(), runtime.Version(), runtime.GOARCH)
	return err
}
