// Package packaging holds the release's build script and its tests.
package packaging
