//go:build !linux

package durable

import "os"

// FlushAhead is a hint that only Linux takes.
func FlushAhead(*os.File) {}

// Uncache is a hint that only Linux takes.
func Uncache(*os.File) {}
