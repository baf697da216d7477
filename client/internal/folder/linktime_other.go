//go:build !unix

package folder

import (
	"os"
	"time"
)

// setLinkTime does nothing: here a link's own time cannot be set portably.
func setLinkTime(*os.Root, string, time.Time) error { return nil }
