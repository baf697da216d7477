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
	if !within || q.Delimiter == "" {
		return ""
	}
	at := strings.Index(rest, q.Delimiter)
	if at < 0 {
		return ""
	}
	return key[:len(q.Prefix)+at+len(q.Delimiter)]
}

// start returns the least key that the query's page can have. ok is false if it can have none.
func (q Query) start() (key string, ok bool) {
	if q.Limit <= 0 {
		return "", false
	}
	if common := q.Common(q.After); common != "" {
		return beyond(common)
	}
	if q.After != "" && q.After >= q.Prefix {
		return q.After + "\x00", true
	}
	return q.Prefix, true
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

// files turns the items of a tree into candidates.
func files(items iter.Seq2[keytree.Item, error]) iter.Seq2[candidate, error] {
	return func(yield func(candidate, error) bool) {
		for item, err := range items {
			if !yield(candidate{key: item.Key, file: item.File}, err) {
				return
			}
		}
	}
}

// writes turns staged writes into candidates.
func writes(staged iter.Seq[*staging.Write]) iter.Seq2[candidate, error] {
	return func(yield func(candidate, error) bool) {
		for w := range staged {
			if !yield(candidate{key: w.Key, write: w}, nil) {
				return
			}
		}
	}
}

// sources returns those of a query. Where two have one key, the earlier counts.
func sources(ctx context.Context, staged staging.View, tree keytree.Tree, q Query) []*source {
	// A folder need not be read if it lies outside the query,
	// or if all of it falls under one common prefix and no staged deletion can have emptied it.
	whole := func(folder string) bool {
		if !strings.HasPrefix(folder, q.Prefix) {
			return !strings.HasPrefix(q.Prefix, folder)
		}
		return q.Common(folder) != "" && !hasWriteIn(staged, folder)
	}
	return []*source{
		{from: func(key string) iter.Seq2[candidate, error] { return writes(staged.From(key)) }},
		{from: func(key string) iter.Seq2[candidate, error] { return files(tree.Plain(ctx, key, whole)) }},
		{from: func(key string) iter.Seq2[candidate, error] { return files(tree.Odd(ctx, key)) }},
	}
}

func hasWriteIn(staged staging.View, folder string) bool {
	for first := range staged.From(folder) {
		return strings.HasPrefix(first.Key, folder)
	}
	return false
}

// least returns the candidate with the least key, or nil if the sources have no more.
func least(all []*source) (first *candidate, err error) {
	for _, s := range all {
		if s.err != nil {
			return nil, s.err
		}
		if s.more && (first == nil || s.head.key < first.key) {
			first = &s.head
		}
	}
	return first, nil
}

// passKey advances each source that stands at a key.
func passKey(all []*source, key string) {
	for _, s := range all {
		if s.more && s.head.key == key {
			s.advance()
		}
	}
}

func (c candidate) info() (object.Info, error) {
	if c.write != nil {
		return object.Decode(c.write.Info)
	}
	return object.Of(c.file)
}

// list merges the staged writes and the keys of the tree into one page.
func list(ctx context.Context, staged staging.View, tree keytree.Tree, q Query) (page Page, err error) {
	start, ok := q.start()
	if !ok {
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
		c := *first
		common := q.Common(c.key)
		switch {
		case c.write != nil && isDeletion(c.write):
			passKey(all, c.key)
		case len(page.Objects)+len(page.Prefixes) == q.Limit:
			page.More = true
			return page, nil
		case common != "":
			page.Prefixes = append(page.Prefixes, common)
			page.Last = common
			for _, s := range all {
				s.pass(common)
			}
		default:
			info, err := c.info()
			if err != nil {
				return page, err
			}
			page.Objects = append(page.Objects, Listed{c.key, info})
			page.Last = c.key
			passKey(all, c.key)
		}
	}
}
