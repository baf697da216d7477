package folder

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/storna/storna/internal/volume/snapshot"
)

// A part is all of a restore that lies on one file system. Each has a stage of its own, since no rename leaves one.
type part struct {
	at     string // its path from the top of the restore
	reader *snapshot.Reader
	root   snapshot.Entry
	stage  *stage
	// flushAll, if set, flushes the whole file system.
	flushAll func() error

	// The rest is for a part that is merged into a folder.
	path   string
	info   fs.FileInfo
	folder *place // nil until it is opened
	merged bool
}

// open opens the part's folder, and makes its stage inside.
func (p *part) open() error {
	if isShut(p.info) {
		_ = os.Chmod(p.path, p.info.Mode()|0o700) // making the stage says whether it mattered
	}
	folder, err := openSame(os.OpenRoot, p.path, p.info)
	if err != nil {
		return err
	}
	p.folder = &folder
	p.stage, err = newStage(p.path)
	return err
}

// stagedPath returns where a path of the restore is built.
func (p *part) stagedPath(at string) string {
	return filepath.Join(p.stage.path(stageNew), strings.TrimPrefix(at, p.at))
}

// finishPart removes a part's stage, which moves the time of the folder around it, and then finishes that folder.
func (w *writer) finishPart(p *part) {
	if p.stage != nil {
		p.stage.remove(w.Warn)
	}
	if p.folder == nil {
		return
	}
	defer p.folder.close()
	if isShut(p.info) {
		p.folder.shutAgain(p.info)
	}
	if p.merged {
		w.dressShared(*p.folder, p.at, p.info)
	}
}
