package web

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/storna/storna/node/health"
	"github.com/storna/storna/p2p"
)

func (s *server) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(s.Status), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
}

// A collector reads the metrics off the status, so that the two always agree.
type collector func() *health.Status

// Describe sends nothing: which metrics exist depends on the role.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("stornad_"+name, help, nil, labels), kind, value)
	}
	gauge := func(name, help string, value float64) { emit(prometheus.GaugeValue, name, help, value, nil) }
	counter := func(name, help string, value uint64) { emit(prometheus.CounterValue, name, help, float64(value), nil) }
	s, truth := c(), map[bool]float64{true: 1}
	emit(prometheus.GaugeValue, "info", "The node's build, role and network.", 1,
		prometheus.Labels{"version": s.Version, "role": string(s.Role), "network": s.NetworkID.String(), "peer": s.Peer.String()})
	gauge("period_seconds", "The length of a slot.", float64(s.PeriodMS)/1000)
	gauge("head_slots", "Slots under the newest head known.", float64(s.Slots))
	if !s.HeadTime.IsZero() {
		gauge("head_age_seconds", "Time since the newest slot was sealed.", s.HeadAge(time.Now()).Seconds())
	}
	gauge("clock_ahead_seconds", "How far this machine's clock is ahead of the network's; negative if behind.", s.Clock.Ahead().Seconds())
	gauge("slot_lag", "Slots under the newest head that this node has not stored.", float64(s.Slots-min(s.Slots, s.Stored)))
	gauge("ledger_deals", "Deals in force on the ledger.", float64(s.Deals))
	gauge("peers", "Nodes connected.", float64(len(s.Peers)))
	gauge("reachable", "1 if a peer could dial the advertised addresses.", truth[s.Reachability.State == p2p.ReachDirect])
	counter("gossip_drops_total", "Gossip messages lost to full queues.", s.GossipDrops)
	alerts := map[string]float64{}
	for _, alert := range s.Alerts {
		alerts[alert.Code]++
	}
	for code, count := range alerts {
		emit(prometheus.GaugeValue, "alerts", "Alerts raised, by code.", count, prometheus.Labels{"code": code})
	}
	if t := s.Time; t != nil {
		gauge("leader", "1 if this node runs the work.", truth[s.Leads()])
		gauge("hash_rate", "Chained hashes a second in the last work done here.", t.HashRate)
		gauge("work_seconds", "How long that work took.", t.Work.Seconds())
		gauge("pending_updates", "Updates that await a slot.", float64(t.Pending))
	}
	if st := s.Storage; st != nil {
		var damaged uint64
		for _, damage := range st.Damage {
			damaged += damage.Chunks
		}
		gauge("deals", "This node's deals in force.", float64(st.Deals))
		gauge("answer_latency_seconds", "Time from the last challenge to the last answer accepted.", st.Round.Latency.Seconds())
		gauge("proving_seconds", "Time that the last round spent reading chunks and making proofs.", st.Round.Proving.Seconds())
		gauge("saturated", "1 if new deals are refused, by max_deals or for lack of time in a slot.", truth[st.Saturated])
		counter("proven_slots_total", "Answers verified and accepted since the node started, one per deal and slot.", st.Proven)
		counter("recorded_slots_total", "Answers of delegated deals, which are accepted unverified.", st.Recorded)
		counter("missed_slots_total", "Answers that the ledger lacks, one per deal and slot. It includes outages, and carries on over restarts.", st.Missed)
		gauge("damaged_chunks", "Chunks known to be missing or damaged.", float64(damaged))
		if !st.Scrub.Finished.IsZero() {
			gauge("scrub_age_seconds", "Time since the node last finished reading all its chunks.", time.Since(st.Scrub.Finished).Seconds())
		}
		gauge("disk_used_bytes", "Disk taken by chunks.", float64(st.Used))
		gauge("disk_expired_bytes", "The part of that which is kept for deals that have run out, and can make room.", float64(st.Expired))
		gauge("disk_free_bytes", "Room left for uploads.", float64(st.Free))
		gauge("leaving", "1 if the node takes no new deals, and waits for its shares to be moved.", truth[st.Leaving])
	}
	if s.Keeper != nil {
		k := s.Keeping()
		gauge("keeper_volumes", "Volumes whose mandates this keeper has taken up.", float64(k.Volumes))
		if k.LeastMargin != nil {
			gauge("keeper_least_margin", "The fewest storage nodes that any of them can still lose; -1 if too few proved the last slot.", float64(*k.LeastMargin))
		}
		gauge("keeper_problem_volumes", "Volumes whose last repair or renewal failed, or that cannot be read.", float64(k.Problems))
		gauge("keeper_repairs", "Repairs under way.", float64(k.Repairing))
		counter("keeper_rebuilt_chunks_total", "Chunks rebuilt. It carries on over restarts.", s.Keeper.Rebuilt)
		counter("keeper_moved_shares_total", "Shares moved to another storage node. It carries on over restarts.", s.Keeper.Moved)
		counter("keeper_renewals_total", "Renewals made. It carries on over restarts.", s.Keeper.Renewed)
	}
}
