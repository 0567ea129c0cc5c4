package main

import (
	"os"
	"strings"
	"time"
	_ "time/tzdata" // the Docker image has no zones of its own
)

// useBuiltInZone looks for TZ again. A library reads the local zone as the program starts, before the built-in ones are there.
func useBuiltInZone() {
	name := strings.TrimPrefix(os.Getenv("TZ"), ":")
	if zone, err := time.LoadLocation(name); err == nil && name != "" && time.Local.String() == "UTC" {
		time.Local = zone
	}
}
