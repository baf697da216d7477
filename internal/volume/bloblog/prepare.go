package bloblog

// PrepareCompressors makes the compressors that all logs share, which are otherwise made when first used.
// They hold channels, so a test must make them before it enters a testing/synctest bubble.
func PrepareCompressors() {
	for _, encoder := range encoders {
		encoder().EncodeAll([]byte{0}, nil)
	}
	decoder()
}
