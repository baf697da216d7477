package timing

import (
	"time"
	"unsafe"

	"golang.org/x/sys/windows"
)

// sampleTime spans many ticks, since Windows counts a thread's time in steps of 16 ms.
const sampleTime = 250 * time.Millisecond

var getThreadTimes = windows.NewLazySystemDLL("kernel32.dll").NewProc("GetThreadTimes")

// threadTime returns how long the calling thread has run.
func threadTime() (time.Duration, error) {
	var created, exited, kernel, user int64 // FILETIMEs, in units of 100 ns
	ok, _, err := getThreadTimes.Call(uintptr(windows.CurrentThread()),
		uintptr(unsafe.Pointer(&created)), uintptr(unsafe.Pointer(&exited)), uintptr(unsafe.Pointer(&kernel)), uintptr(unsafe.Pointer(&user)))
	if ok == 0 {
		return 0, err
	}
	return time.Duration(kernel+user) * 100, nil
}
