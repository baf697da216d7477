package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/snapshot"
)

// An attributed is a path's extended attributes. Given no buffer, list and get return the size that they need.
type attributed struct {
	list func(buffer []byte) (int, error)
	get  func(name string, buffer []byte) (int, error)
	set  func(name string, value []byte) error
}

// attributes returns those that can be read and stored. The path is worth more than the rest, which only get a
// warning. lasting is false if another try might give more.
func (r *reader) attributes(n *node, from attributed) (attributes []snapshot.Attribute, lasting bool) {
	lasting = true
	passOver := func(err error) {
		if errors.Is(err, errNoAttribute) || errors.Is(err, errors.ErrUnsupported) {
			return
		}
		r.unattributed.add(n.at, err)
		if !isRefusal(err) {
			lasting, r.Doubtful = false, true
		}
	}
	list, err := fetch(from.list, snapshot.MaxAttributeBytes)
	if err != nil {
		passOver(err)
	}
	if len(list) == 0 {
		return nil, lasting
	}
	names := strings.Split(strings.TrimSuffix(string(list), "\x00"), "\x00")
	slices.Sort(names)
	room := snapshot.MaxAttributeBytes - len(list)
	for _, name := range slices.Compact(names) {
		if len(attributes) == snapshot.MaxAttributes {
			passOver(errTooManyAttributes)
			break
		}
		value, err := fetch(func(buffer []byte) (int, error) { return from.get(name, buffer) }, room)
		if err != nil {
			passOver(err)
			continue
		}
		attributes = append(attributes, snapshot.Attribute{Name: []byte(name), Value: value})
		room -= len(value)
	}
	return attributes, lasting
}

var errTooManyAttributes = fmt.Errorf("a path may have %d, of %s together", snapshot.MaxAttributes, units.Size(snapshot.MaxAttributeBytes))

// isRefusal tells the failures that reading again would not cure.
func isRefusal(err error) bool {
	return slices.ContainsFunc([]error{errTooManyAttributes, fs.ErrPermission, syscall.E2BIG, syscall.EINVAL, syscall.ENAMETOOLONG},
		func(cause error) bool { return errors.Is(err, cause) })
}

// fetch asks for the size and then for the bytes, and again if they have grown in between.
func fetch(call func(buffer []byte) (int, error), limit int) ([]byte, error) {
	for range rereads {
		size, err := call(nil)
		if err != nil || size == 0 {
			return nil, err
		}
		if size > limit {
			return nil, errTooManyAttributes
		}
		buffer := make([]byte, size)
		if size, err = call(buffer); err == nil {
			return buffer[:size], nil
		} else if !errors.Is(err, syscall.ERANGE) {
			return nil, err
		}
	}
	return nil, ErrChanged
}
