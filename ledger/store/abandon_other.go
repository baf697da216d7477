//go:build !unix

package store

import "os"

func abandon(file *os.File) { _ = file.Close() }
