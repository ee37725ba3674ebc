//! Every metric that the gateway has. `docs/metrics.md` is generated from this list.

use prometheus::{HistogramVec, IntCounterVec, IntGaugeVec};

crate::metrics::metrics! {
    requests: IntCounterVec = "sojourn_gateway_requests_total" [pool, code] "Requests answered, the openings of sockets included.";
    refusals: IntCounterVec = "sojourn_gateway_refusals_total" [pool, reason] "Requests that the gateway answered itself, with the reason that it gave in `Sojourn-Reason`.";
    created: IntCounterVec = "sojourn_gateway_sessions_created_total" [pool] "Sessions made on first use.";
    sessions: IntGaugeVec = "sojourn_gateway_sessions" [pool] "Sessions that the gateway knows of.";
    sockets: IntGaugeVec = "sojourn_gateway_sockets" [pool] "Open WebSockets.";
    resumptions: HistogramVec = "sojourn_gateway_resumption_seconds" [pool] "For each socket that was kept open through a move: from its old server's last frame to its new server's answer.";
    dropped: IntCounterVec = "sojourn_gateway_sockets_dropped_total" [pool, reason] "Sockets that the gateway closed itself: Broken, NotResumed, Malformed, TooLarge, Overloaded or Stopping.";
    held_bytes: IntGaugeVec = "sojourn_gateway_held_bytes" [pool] "Bytes that count against `--max-held-bytes`.";
}
