// Package acceptance holds only tests. They run whole networks inside one process, on real disks.
//
// Those that call simtest.Run are simulated, so they wait for slots in no real time.
// The rest use real sockets on loopback, and the real clock.
package acceptance
