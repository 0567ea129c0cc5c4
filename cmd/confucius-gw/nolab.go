//go:build nolab

package main

import (
	"context"
	"errors"
)

const labUsage = ""

var errNoLab = errors.New("this build has no demo or lab; build it without the tag nolab")

func demo(context.Context, []string) error   { return errNoLab }
func runLab(context.Context, []string) error { return errNoLab }
