//go:build !linux

package chunks

import "os"

// punchHole does nothing here: the space returns when the file's last chunk goes.
func punchHole(*os.File, int64, int64) {}
