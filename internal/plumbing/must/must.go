// Package must is for tests and benchmarks, where an error is a bug in the fixture.
package must

// Get returns value, and panics if err is not nil.
func Get[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
