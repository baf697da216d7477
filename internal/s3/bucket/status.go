package bucket

import (
	"time"

	"github.com/storna/storna/internal/s3/staging"
)

// Status is what the network does not have yet.
type Status struct {
	// Staged sums up the buckets.
	Staged
	Buckets []Standing `json:"buckets"`
	// Used is the part of Limit that is taken, by unfinished uploads too. Waiting counts the writes that find no room.
	Used    uint64 `json:"staging_used_bytes"`
	Limit   uint64 `json:"staging_limit_bytes"`
	Waiting int    `json:"waiting_writes"`
	Uploads int    `json:"multipart_uploads"`
}

// Staged counts acknowledged writes that no slot has admitted. A bucket's creation or removal is one.
type Staged struct {
	Writes int       `json:"pending_writes"`
	Bytes  uint64    `json:"pending_bytes"`
	Since  time.Time `json:"pending_since,omitzero"`
}

// Standing is Status for one bucket.
type Standing struct {
	Bucket string `json:"bucket"`
	Staged
	// Updates and Failures count the tries since the gateway started. Error is that of the last, if it failed.
	Updates  uint64 `json:"updates"`
	Failures uint64 `json:"failures"`
	Error    string `json:"error,omitempty"`
}

// StatusOf describes an area that no store has open.
func StatusOf(area *staging.Area) Status {
	status := Status{Buckets: []Standing{}, Uploads: len(area.Uploads())}
	status.Used, status.Limit, status.Waiting = area.Usage()
	for _, q := range area.Queues() {
		view := q.Summary()
		staged := Staged{Writes: view.Writes, Bytes: view.Bytes, Since: view.Since.UTC()}
		if view.Fate != 0 {
			staged.Writes++
		}
		isOldest := view.Newest > 0 && staged.Since.Before(status.Since)
		if status.Since.IsZero() || isOldest {
			status.Since = staged.Since
		}
		status.Writes += staged.Writes
		status.Bytes += staged.Bytes
		status.Buckets = append(status.Buckets, Standing{Bucket: q.Bucket, Staged: staged})
	}
	return status
}

// Status describes the store. It lists the buckets that have been used, and are not gone.
func (s *Store) Status() Status {
	status := StatusOf(s.Staging)
	listed := []Standing{}
	for _, standing := range status.Buckets {
		b := s.known(standing.Bucket)
		if b == nil {
			continue
		}
		gone := standing.Since.IsZero() && !b.exists()
		if gone {
			continue
		}
		p := b.progress.Get()
		standing.Updates, standing.Failures = p.updates, p.failures
		if p.err != nil {
			standing.Error = p.err.Error()
		}
		listed = append(listed, standing)
	}
	status.Buckets = listed
	return status
}
