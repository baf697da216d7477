package bucket

import (
	"context"
	"iter"
	"strings"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/s3/keytree"
	"github.com/storna/storna/internal/s3/object"
	"github.com/storna/storna/internal/s3/staging"
)

// A Query asks for up to Limit keys and common prefixes, all of which follow After.
type Query struct {
	Prefix, Delimiter, After string
	Limit                    int
}

// A Listed is an object under its key.
type Listed struct {
	Key string
	object.Info
}

// A Page answers a query. If there is More, it follows Last.
type Page struct {
	Objects  []Listed
	Prefixes []string
	More     bool
	Last     string
}

// List returns a page of keys, in byte order.
func (b *Bucket) List(ctx context.Context, q Query) (page Page, err error) {
	err = b.reading(ctx, func() error {
		staged := b.queue.View()
		page, err = list(ctx, staged, b.base.Get().tree, q)
		return err
	})
	return page, err
}

// Common returns the prefix under which the query gathers a key, or "".
func (q Query) Common(key string) string {
	rest, within := strings.CutPrefix(key, q.Prefix)
	if at := strings.Index(rest, q.Delimiter); within && q.Delimiter != "" && at >= 0 {
		return key[:len(q.Prefix)+at+len(q.Delimiter)]
	}
	return ""
}

// beyond returns the least string that follows all with this prefix. There is none only for a prefix of 0xff bytes.
func beyond(prefix string) (string, bool) {
	for end := len(prefix) - 1; end >= 0; end-- {
		if prefix[end] < 0xff {
			return prefix[:end] + string([]byte{prefix[end] + 1}), true
		}
	}
	return "", false
}

// A candidate is a staged write, a file, or with neither a folder that has files.
type candidate struct {
	key   string
	write *staging.Write
	file  *client.Entry
}

// A source is candidates in order, with the next one at hand.
type source struct {
	from func(key string) iter.Seq2[candidate, error]
	next func() (candidate, error, bool)
	stop func()
	head candidate
	more bool
	err  error
}

func (s *source) seek(key string) {
	s.stop()
	s.next, s.stop = iter.Pull2(s.from(key))
	s.advance()
}

func (s *source) advance() { s.head, s.err, s.more = s.next() }

// pass goes beyond a prefix. One step is often enough, and is cheaper than a seek.
func (s *source) pass(prefix string) {
	within := func() bool { return s.more && s.err == nil && strings.HasPrefix(s.head.key, prefix) }
	if within() {
		s.advance()
	}
	if !within() {
		return
	}
	if key, exists := beyond(prefix); exists {
		s.seek(key)
	} else {
		s.more = false
	}
}

func files(items iter.Seq2[keytree.Item, error]) iter.Seq2[candidate, error] {
	return func(yield func(candidate, error) bool) {
		items(func(item keytree.Item, err error) bool { return yield(candidate{key: item.Key, file: item.File}, err) })
	}
}

// sources returns those of a query. Where two have one key, the earlier counts.
func sources(ctx context.Context, staged staging.View, tree keytree.Tree, q Query) []*source {
	// A folder need not be read if all of it falls under one common prefix, or outside the query, and no deletion can have emptied it.
	whole := func(folder string) bool {
		if !strings.HasPrefix(folder, q.Prefix) {
			return !strings.HasPrefix(q.Prefix, folder)
		}
		for w := range staged.From(folder) {
			return q.Common(folder) != "" && !strings.HasPrefix(w.Key, folder)
		}
		return q.Common(folder) != ""
	}
	return []*source{
		{from: func(key string) iter.Seq2[candidate, error] {
			return func(yield func(candidate, error) bool) {
				staged.From(key)(func(w *staging.Write) bool { return yield(candidate{key: w.Key, write: w}, nil) })
			}
		}},
		{from: func(key string) iter.Seq2[candidate, error] { return files(tree.Plain(ctx, key, whole)) }},
		{from: func(key string) iter.Seq2[candidate, error] { return files(tree.Odd(ctx, key)) }},
	}
}

func least(all []*source) (first *candidate, err error) {
	for _, s := range all {
		if s.err != nil {
			return nil, s.err
		} else if s.more && (first == nil || s.head.key < first.key) {
			first = &s.head
		}
	}
	return first, nil
}

func (c candidate) info() (object.Info, error) {
	if c.write != nil {
		return object.Decode(c.write.Info)
	}
	return object.Of(c.file)
}

func list(ctx context.Context, staged staging.View, tree keytree.Tree, q Query) (page Page, err error) {
	start, exists := q.Prefix, q.Limit > 0
	if common := q.Common(q.After); common != "" && exists {
		start, exists = beyond(common)
	} else if q.After >= q.Prefix && q.After != "" {
		start = q.After + "\x00"
	}
	if !exists {
		return page, nil
	}
	all := sources(ctx, staged, tree, q)
	for _, s := range all {
		s.stop = func() {}
		s.seek(start)
		defer func() { s.stop() }()
	}
	for {
		first, err := least(all)
		if first == nil || !strings.HasPrefix(first.key, q.Prefix) {
			return page, err
		}
		c, common := *first, q.Common(first.key)
		switch {
		case c.write != nil && c.write.Info == nil:
		case len(page.Objects)+len(page.Prefixes) == q.Limit:
			page.More = true
			return page, nil
		case common != "":
			page.Prefixes, page.Last = append(page.Prefixes, common), common
			for _, s := range all {
				s.pass(common)
			}
			continue
		default:
			info, err := c.info()
			if err != nil {
				return page, err
			}
			page.Objects, page.Last = append(page.Objects, Listed{c.key, info}), c.key
		}
		for _, s := range all {
			if s.more && s.head.key == c.key {
				s.advance()
			}
		}
	}
}
