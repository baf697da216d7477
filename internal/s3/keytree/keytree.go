// Package keytree keeps S3's keys as the files of a snapshot.
//
// A key that is a plain path lies at that path. Any other, and one whose path a folder or a link has taken, lies
// in the odd folder under an escaped name. Both parts can be read in the keys' byte order.
package keytree

import (
	"context"
	"errors"
	"io/fs"
	"net/url"
	"slices"
	"strings"

	"github.com/storna/storna/client"
)

const (
	oddFolder = ".s3-keys"
	// maxName is what most file systems can restore. Escaped, a piece of an odd key stays below it.
	maxName, oddPiece = 255, 64
	// continued ends the name of a folder in the odd folder. It sorts before every byte that is not escaped.
	continued = "+"
)

// plainPath returns nil for a key that is no path, or would lead into the odd folder.
func plainPath(key string) []string {
	names := strings.Split(key, "/")
	if names[0] == oddFolder || slices.ContainsFunc(names, isNoFileName) {
		return nil
	}
	return names
}

func isNoFileName(name string) bool {
	return name == "" || name == "." || name == ".." || strings.Contains(name, "\x00")
}

// escape keeps the order: the bytes that it replaces are the lowest, and so is the sign that replaces them.
func escape(piece string) string {
	const digits = "0123456789ABCDEF"
	var name strings.Builder
	for _, c := range []byte(piece) {
		if c <= '/' {
			name.Write([]byte{'%', digits[c>>4], digits[c&15]})
		} else {
			name.WriteByte(c)
		}
	}
	return name.String()
}

// oddPath returns where a key lies in the odd folder: a folder for each whole piece of it, and a file for the rest.
func oddPath(key string) []string {
	names := []string{oddFolder}
	for len(key) > oddPiece {
		names = append(names, escape(key[:oddPiece])+continued)
		key = key[oddPiece:]
	}
	return append(names, escape(key))
}

// pieceOf returns the part of a key that an entry of the odd folder stands for, or "" if it is none of ours.
func pieceOf(e *client.Entry) string {
	name, continues := strings.CutSuffix(e.Name(), continued)
	piece, err := url.PathUnescape(name)
	if err != nil || escape(piece) != name {
		return ""
	}
	isInnerPiece := continues && e.Mode().IsDir() && len(piece) == oddPiece
	isLastPiece := !continues && e.Mode().IsRegular() && len(piece) <= oddPiece
	if !isInnerPiece && !isLastPiece {
		return ""
	}
	return piece
}

// A Tree is the keys of one snapshot. With no Root it is empty.
type Tree struct{ Root *client.Entry }

// child returns nil if there is none, as it does below anything but a folder.
func child(ctx context.Context, folder *client.Entry, name string) (*client.Entry, error) {
	if folder == nil || !folder.Mode().IsDir() {
		return nil, nil
	}
	e, err := folder.Child(ctx, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return e, err
}

// way returns the entries along a path, for as far as it leads.
func (t Tree) way(ctx context.Context, names []string) (way []*client.Entry, err error) {
	e := t.Root
	for _, name := range names {
		e, err = child(ctx, e, name)
		if e == nil {
			break
		}
		way = append(way, e)
	}
	return way, err
}

// fileAt returns the file that a whole way ends in, or nil.
func fileAt(way []*client.Entry, names []string) *client.Entry {
	if len(way) == 0 || len(way) < len(names) || !way[len(way)-1].Mode().IsRegular() {
		return nil
	}
	return way[len(way)-1]
}

// Find returns a key's file, or nil.
func (t Tree) Find(ctx context.Context, key string) (*client.Entry, error) {
	for _, names := range [][]string{plainPath(key), oddPath(key)} {
		way, err := t.way(ctx, names)
		if err != nil {
			return nil, err
		}
		if file := fileAt(way, names); file != nil {
			return file, nil
		}
	}
	return nil, nil
}
