//! Every metric that the operator has. `docs/metrics.md` is generated from this list.

use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::{
    CounterVec, GaugeVec, HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts, Registry,
    TextEncoder,
};

const SECONDS: &[f64] =
    &[0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];

macro_rules! metrics {
    ($($field:ident: $kind:ident = $name:literal [$($label:ident),*] $help:literal;)*) => {
        pub struct Metrics {
            registry: Registry,
            $(pub $field: $kind,)*
        }

        impl Metrics {
            pub fn new() -> prometheus::Result<Self> {
                let registry = Registry::new();
                #[cfg(target_os = "linux")]
                registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
                $(
                    let $field = metrics!(@new $kind, $name, $help, &[$(stringify!($label)),*])?;
                    registry.register(Box::new($field.clone()))?;
                )*
                Ok(Self { registry, $($field),* })
            }

            /// Drops every series that has all of these labels.
            pub fn forget(&self, labels: &[(&str, &str)]) {
                $(forget(&self.$field, labels);)*
            }
        }

        /// Each metric's name, type, labels and meaning.
        const CATALOGUE: &[(&str, &str, &[&str], &str)] =
            &[$(($name, stringify!($kind), &[$(stringify!($label)),*], $help)),*];
    };
    (@new HistogramVec, $name:literal, $help:literal, $labels:expr) => {
        HistogramVec::new(HistogramOpts::new($name, $help).buckets(SECONDS.to_vec()), $labels)
    };
    (@new $kind:ident, $name:literal, $help:literal, $labels:expr) => {
        $kind::new(Opts::new($name, $help), $labels)
    };
}

metrics! {
    hold_cost: CounterVec = "sojourn_hold_cost_total" [namespace, pool] "Hold cost paid: each session's latency in milliseconds, times seconds.";
    move_cost: CounterVec = "sojourn_move_cost_total" [namespace, pool] "Move cost paid, first placements included.";
    sampled_cost: CounterVec = "sojourn_sampled_cost_total" [namespace, pool] "Hold and move cost paid by a sample of up to 128 sessions.";
    sampled_optimal_cost: CounterVec = "sojourn_sampled_optimal_cost_total" [namespace, pool] "The least that the same sample could have paid, with hindsight and no capacity limit.";
    moves: IntCounterVec = "sojourn_moves_total" [namespace, pool, reason] "Moves made. A first placement is not a move.";
    sessions: IntGaugeVec = "sojourn_sessions" [namespace, pool, phase] "Sessions.";
    servers: IntGaugeVec = "sojourn_servers" [namespace, pool, phase] "Servers.";
    server_load: GaugeVec = "sojourn_server_load" [namespace, pool, server] "The load of a server's sessions.";
    server_capacity: GaugeVec = "sojourn_server_capacity" [namespace, pool, server] "A server's capacity. Absent if it has no limit.";
    peak_load: GaugeVec = "sojourn_peak_relative_load" [namespace, pool] "The highest load over capacity of any server or link; with no capacity, the highest load.";
    peak_load_bound: GaugeVec = "sojourn_peak_relative_load_lower_bound" [namespace, pool] "No placement could have a lower peak.";
    link_load: GaugeVec = "sojourn_link_relative_load" [namespace, pool, from, to] "A link's load, in both directions, over its capacity.";
    active_servers: IntGaugeVec = "sojourn_active_servers" [namespace, pool] "Servers that have sessions.";
    active_servers_bound: IntGaugeVec = "sojourn_active_servers_lower_bound" [namespace, pool] "No placement could use fewer.";
    wanted_servers: IntGaugeVec = "sojourn_wanted_servers" [namespace, pool] "The pods that spec.scaling asks for. Absent without it.";
    reallocation_cost: CounterVec = "sojourn_reallocation_cost_total" [namespace, pool] "Moves, each counted as one over its session's cadence.";
    server_moves: IntCounterVec = "sojourn_server_moves_total" [namespace, pool] "Pods that a fleet has moved from one site to another.";
    server_move_cost: CounterVec = "sojourn_server_move_cost_total" [namespace, pool] "The distance of those moves, 1 each where sites have no location; under MobileServers, the distance of all movement times movementCost.";
    service_cost: GaugeVec = "sojourn_service_cost" [namespace, pool] "A fleet's service cost; under MobileServers, the distance from the latest request to its nearest server.";
    placement_duration: HistogramVec = "sojourn_placement_duration_seconds" [namespace, pool] "Time from the operator seeing a session with no server to its status naming one.";
    handoff_duration: HistogramVec = "sojourn_handoff_duration_seconds" [namespace, pool] "Time from deciding a move with a handoff to the target being active.";
    handoff_pause: HistogramVec = "sojourn_handoff_pause_seconds" [namespace, pool] "The part of a handoff in which the session takes no changes.";
    handoff_failures: IntCounterVec = "sojourn_handoff_failures_total" [namespace, pool, reason] "Handoff steps that failed. The reason is the step.";
    state_lost: IntCounterVec = "sojourn_state_lost_total" [namespace, pool, reason] "Sessions taken from a server without their state.";
    last_loss: IntGaugeVec = "sojourn_last_state_loss_timestamp_seconds" [namespace, pool] "When a session last lost its state, or 0. It is read from the statuses, so it outlasts a change of leader.";
    failover_held: IntGaugeVec = "sojourn_failover_held" [namespace, pool] "1 while so many servers are unready that failover is held back.";
    rollout_held: IntGaugeVec = "sojourn_rollout_held" [namespace, pool] "1 while a new revision waits at its readiness gate because it failed to take a session over.";
    no_room_to_drain: IntGaugeVec = "sojourn_no_room_to_drain" [namespace, pool] "1 while deleting one of the pool's pods would lose sessions for lack of room.";
    quarantined: IntGaugeVec = "sojourn_quarantined_sessions" [namespace, pool] "Sessions that are set aside because they crash their servers.";
    queue_depth: IntGaugeVec = "sojourn_queue_depth" [namespace, pool] "Sessions lined up for a decision or a status write.";
    late_slots: IntCounterVec = "sojourn_late_slots_total" [namespace, pool] "Slots that ended before the operator had looked at every session that was due in them. They are charged all the same.";
    observations: IntCounterVec = "sojourn_observations_total" [namespace, pool] "Observations applied.";
    errors: IntCounterVec = "sojourn_errors_total" [namespace, pool, reason] "Writes that failed and events that were dropped.";
    leader: IntGaugeVec = "sojourn_leader" [] "1 on the replica that leads, 0 on a standby.";
    api_requests: IntCounterVec = "sojourn_api_requests_total" [method, resource, code] "Requests to the API server, lists and watches aside.";
    api_duration: HistogramVec = "sojourn_api_request_duration_seconds" [method] "How long those requests took.";
    lists: IntCounterVec = "sojourn_lists_total" [resource] "Full lists read: one at the start, and one whenever a watch has expired.";
    watch_errors: IntCounterVec = "sojourn_watch_errors_total" [resource] "Lists and watches that failed.";
    http_requests: IntCounterVec = "sojourn_http_requests_total" [route, code] "Lookups and observation batches answered.";
}

impl Metrics {
    pub fn render(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}

fn forget<T: MetricVecBuilder>(family: &MetricVec<T>, labels: &[(&str, &str)]) {
    for series in family.collect().iter().flat_map(|family| family.get_metric()) {
        let own: Vec<_> =
            series.get_label().iter().map(|pair| (pair.name(), pair.value())).collect();
        if labels.iter().all(|label| own.contains(label)) {
            // It was there a moment ago, and all that matters is that it is not there now.
            let _ = family.remove(&own.into_iter().collect::<std::collections::HashMap<_, _>>());
        }
    }
}

/// The manual's page of metrics.
pub fn reference() -> String {
    let mut page = String::from(
        "# Metrics\n\n<!-- Generated from src/operator/metrics.rs by `make generate`. -->\n\n\
         Every replica serves `/metrics` on its `--listen` address, with no token. Only the leader has the\n\
         series of pools, so sum over replicas. A pool's or a server's series go when it does, and no\n\
         label ever holds a session's name. On Linux the usual `process_` metrics are there too.\n\n\
         | Metric | Type | Labels | Meaning |\n|---|---|---|---|\n",
    );
    for (name, kind, labels, help) in CATALOGUE {
        let kind = kind.trim_start_matches("Int").trim_end_matches("Vec").to_lowercase();
        page += &format!("| `{name}` | {kind} | {} | {help} |\n", labels.join(", "));
    }
    page + "\nA pool's distance from the optimum is\n\
        `rate(sojourn_sampled_cost_total[1h]) / rate(sojourn_sampled_optimal_cost_total[1h])`.\n\
        Use a window that holds many moves: the optimum pays for each at another time than the pool does.\n\n\
        The chart has a [dashboard](../deploy/chart/files/dashboard.json) and\n\
        [alert rules](../deploy/chart/files/rules.yaml) for these.\n"
}
