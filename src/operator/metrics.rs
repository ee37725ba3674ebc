//! Every metric that the operator has. `docs/metrics.md` is generated from this list.

use prometheus::{CounterVec, GaugeVec, HistogramVec, IntCounterVec, IntGaugeVec};

crate::metrics::metrics! {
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
    handoff_failures: IntCounterVec = "sojourn_handoff_failures_total" [namespace, pool, reason] "Handoff steps that failed. The reason is the step: Intend, Prepare, Freeze, Load, Commit or Activate.";
    state_lost: IntCounterVec = "sojourn_state_lost_total" [namespace, pool, reason] "Sessions taken from a server without their state: ServerGone, ServerUnready, ChangedSinceSave or DuplicateKey.";
    last_loss: IntGaugeVec = "sojourn_last_state_loss_timestamp_seconds" [namespace, pool] "When a session last lost its state, or 0. It is read from the statuses, so it outlasts a change of leader.";
    failover_held: IntGaugeVec = "sojourn_failover_held" [namespace, pool] "1 while so many servers are unready that failover is held back.";
    rollout_held: IntGaugeVec = "sojourn_rollout_held" [namespace, pool] "1 while a new revision waits at its readiness gate because it failed to take a session over.";
    no_room_to_drain: IntGaugeVec = "sojourn_no_room_to_drain" [namespace, pool] "1 while deleting one of the pool's pods would lose sessions for lack of room.";
    quarantined: IntGaugeVec = "sojourn_quarantined_sessions" [namespace, pool] "Sessions that are set aside because they crash their servers.";
    queue_depth: IntGaugeVec = "sojourn_queue_depth" [namespace, pool] "Sessions lined up for a decision or a status write.";
    late_slots: IntCounterVec = "sojourn_late_slots_total" [namespace, pool] "Slots that ended before the operator had looked at every session that was due in them. They are charged all the same.";
    observations: IntCounterVec = "sojourn_observations_total" [namespace, pool] "Observations applied.";
    errors: IntCounterVec = "sojourn_errors_total" [namespace, pool, reason] "Writes that failed and events that were dropped: SessionWrite, SessionDelete, ServerWrite, PoolWrite, ClaimWrite, PodWrite, SecretWrite or EventDropped.";
    leader: IntGaugeVec = "sojourn_leader" [] "1 on the replica that leads, 0 on a standby.";
    api_requests: IntCounterVec = "sojourn_api_requests_total" [method, resource, code] "Requests to the API server, lists and watches aside.";
    api_duration: HistogramVec = "sojourn_api_request_duration_seconds" [method] "How long those requests took.";
    lists: IntCounterVec = "sojourn_lists_total" [resource] "Full lists read: one at the start, and one whenever a watch has expired.";
    watch_errors: IntCounterVec = "sojourn_watch_errors_total" [resource] "Lists and watches that failed.";
    http_requests: IntCounterVec = "sojourn_http_requests_total" [route, code] "Requests answered. The route is get, put, watch, forward-auth, observations or observed.";
}
