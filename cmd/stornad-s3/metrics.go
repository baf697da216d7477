package main

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/storna/storna/internal/s3/bucket"
)

func metricsHandler(store *bucket.Store) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{store}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	return mux
}

// A collector reads the metrics off the status, so that the two always agree.
type collector struct{ store *bucket.Store }

// Describe sends nothing: which buckets there are changes.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	var labels prometheus.Labels
	emit := func(kind prometheus.ValueType, name, help string, value float64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("stornad_s3_"+name, help, nil, labels), kind, value)
	}
	gauge := func(name, help string, value float64) { emit(prometheus.GaugeValue, name, help, value) }
	status := c.store.Status()
	gauge("period_seconds", "The length of a slot.", c.store.Period.Seconds())
	gauge("staging_used_bytes", "The part of the staging's size that is taken.", float64(status.Used))
	gauge("staging_limit_bytes", "The staging's size.", float64(status.Limit))
	gauge("waiting_writes", "Writes that wait for room.", float64(status.Waiting))
	gauge("multipart_uploads", "Multipart uploads that are unfinished.", float64(status.Uploads))
	for _, b := range status.Buckets {
		var age time.Duration
		if labels = (prometheus.Labels{"bucket": b.Bucket}); !b.Since.IsZero() {
			age = time.Since(b.Since)
		}
		gauge("pending_writes", "Acknowledged writes that are not on the network.", float64(b.Writes))
		gauge("pending_bytes", "What those writes hold.", float64(b.Bytes))
		gauge("pending_age_seconds", "How long the oldest of them has waited.", age.Seconds())
		emit(prometheus.CounterValue, "updates_total", "Updates that a slot has admitted.", float64(b.Updates))
		emit(prometheus.CounterValue, "update_failures_total", "Updates that failed, and are made again.", float64(b.Failures))
	}
}
