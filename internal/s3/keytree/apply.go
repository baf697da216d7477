package keytree

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/storna/storna/client"
)

// A Change writes a key's file at the path that it is given. With no Write, it deletes the key.
type Change struct {
	Key   string
	Write func(path string) error
}

type applier struct {
	Tree
	ctx    context.Context
	editor *client.Editor
	needed map[string]bool   // the folders that new files lie in
	gone   map[string]bool   // the paths that are removed
	left   map[string]uint64 // how many entries remain in each folder that lost any
}

// Apply makes changes, one for each key, in an edit. It goes over them twice. It removes the folders
// that they leave empty, and destroys nothing that is no object.
func Apply(ctx context.Context, e *client.Editor, changes iter.Seq[Change]) error {
	a := &applier{
		Tree:   Tree{Root: e.Base()},
		ctx:    ctx,
		editor: e,
		needed: map[string]bool{},
		gone:   map[string]bool{},
		left:   map[string]uint64{},
	}
	for change := range changes {
		if err := a.prepare(change); err != nil {
			return err
		}
	}
	if err := a.removeEmptied(); err != nil {
		return err
	}
	for change := range changes {
		if change.Write == nil {
			continue
		}
		at, err := a.place(change.Key)
		if err != nil {
			return err
		}
		if err := change.Write(at); err != nil {
			return err
		}
	}
	return nil
}

// prepare removes a key's old file, wherever it lies, and notes the folders that its new one needs.
func (a *applier) prepare(change Change) error {
	names := plainPath(change.Key)
	if err := a.clear(names); err != nil {
		return err
	}
	if err := a.clear(oddPath(change.Key)); err != nil {
		return err
	}
	if change.Write == nil || !restorable(names) {
		return nil
	}
	for folder := path.Dir(change.Key); folder != "." && !a.needed[folder]; folder = path.Dir(folder) {
		a.needed[folder] = true
	}
	return nil
}

func restorable(names []string) bool {
	return names != nil && !slices.ContainsFunc(names, func(name string) bool { return len(name) > maxName })
}

// clear removes the file at a path, if there is one.
func (a *applier) clear(names []string) error {
	way, err := a.way(a.ctx, names)
	if err != nil || fileAt(way, names) == nil {
		return err
	}
	for depth, folder := range way[:len(way)-1] {
		if at := strings.Join(names[:depth+1], "/"); a.left[at] == 0 {
			_, _, a.left[at] = folder.Below()
		}
	}
	return a.remove(strings.Join(names, "/"))
}

func (a *applier) remove(at string) error {
	a.gone[at] = true
	for folder := path.Dir(at); a.left[folder] > 0; folder = path.Dir(folder) {
		a.left[folder]--
	}
	return a.editor.Remove(at)
}

func (a *applier) removeEmptied() error {
	// In reverse order each folder comes before those that hold it.
	for _, folder := range slices.Backward(slices.Sorted(maps.Keys(a.left))) {
		if a.left[folder] == 0 && !a.needed[folder] {
			if err := a.remove(folder); err != nil {
				return err
			}
		}
	}
	return nil
}

// place returns the path for a key, and frees the way to it.
func (a *applier) place(key string) (string, error) {
	names := plainPath(key)
	if !restorable(names) || a.needed[key] {
		return a.placeOdd(key)
	}
	at, obstacle, err := a.obstacle(names)
	if err != nil || obstacle == nil {
		return key, err
	}
	if obstacle.Mode().IsRegular() {
		return key, a.setAside(at, obstacle)
	}
	return a.placeOdd(key)
}

// obstacle returns what stays in the way of a file at a path, or nil.
func (a *applier) obstacle(names []string) (string, *client.Entry, error) {
	way, err := a.way(a.ctx, names)
	if err != nil || len(way) == 0 {
		return "", nil, err
	}
	at := strings.Join(names[:len(way)], "/")
	last := way[len(way)-1]
	isFolderAbove := last.Mode().IsDir() && len(way) < len(names)
	if a.gone[at] || isFolderAbove {
		return "", nil, nil
	}
	return at, last, nil
}

// setAside moves a file to the odd folder, so that a folder can have its name.
func (a *applier) setAside(at string, e *client.Entry) error {
	a.gone[at] = true
	if err := a.editor.Remove(at); err != nil {
		return err
	}
	to, err := a.placeOdd(at)
	if err != nil {
		return err
	}
	return a.editor.Place(to, e)
}

// placeOdd is place for a key that goes in the odd folder.
func (a *applier) placeOdd(key string) (string, error) {
	names := oddPath(key)
	to := strings.Join(names, "/")
	at, obstacle, err := a.obstacle(names)
	if obstacle == nil {
		return to, err
	}
	// Only a put can have left something else here. It keeps its contents under a name that no key has.
	a.gone[at] = true
	fingerprint := obstacle.Fingerprint()
	if err := a.editor.Place(fmt.Sprintf("%s.%x", at, fingerprint[:8]), obstacle); err != nil {
		return "", err
	}
	return to, a.editor.Remove(at)
}
