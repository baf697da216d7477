//go:build unix && !linux && !darwin

package folder

import "syscall"

// changeTime is not used here, since keepsChangeTimes is false.
func changeTime(*syscall.Stat_t) instant { return instant{} }
