package keytree

import (
	"cmp"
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
	a := &applier{Tree{e.Base()}, ctx, e, map[string]bool{}, map[string]bool{}, map[string]uint64{}}
	for change := range changes {
		names := plainPath(change.Key)
		if err := cmp.Or(a.clear(names), a.clear(oddPath(change.Key))); err != nil {
			return err
		}
		if change.Write != nil && restorable(names) {
			for folder := path.Dir(change.Key); folder != "." && !a.needed[folder]; folder = path.Dir(folder) {
				a.needed[folder] = true
			}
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
		if err == nil {
			err = change.Write(at)
		}
		if err != nil {
			return err
		}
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
	if names := plainPath(key); restorable(names) && !a.needed[key] {
		at, e, err := a.obstacle(names)
		switch {
		case err != nil || e == nil:
			return key, err
		case e.Mode().IsRegular():
			return key, a.setAside(at, e)
		}
	}
	return a.placeOdd(key)
}

// obstacle returns what stays in the way of a file at a path, or nil.
func (a *applier) obstacle(names []string) (string, *client.Entry, error) {
	way, err := a.way(a.ctx, names)
	if err != nil || len(way) == 0 {
		return "", nil, err
	}
	at, last := strings.Join(names[:len(way)], "/"), way[len(way)-1]
	if a.gone[at] || last.Mode().IsDir() && len(way) < len(names) {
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

func (a *applier) placeOdd(key string) (string, error) {
	names := oddPath(key)
	at, e, err := a.obstacle(names)
	// Only a put can have left something else here. It keeps its contents under a name that no key has.
	if e != nil {
		a.gone[at] = true
		fingerprint := e.Fingerprint()
		err = cmp.Or(a.editor.Place(fmt.Sprintf("%s.%x", at, fingerprint[:8]), e), a.editor.Remove(at))
	}
	return strings.Join(names, "/"), err
}
