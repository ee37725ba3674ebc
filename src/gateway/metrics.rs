//! Every metric that the gateway has. `docs/metrics.md` is generated from this list.

use prometheus::{HistogramVec, IntCounterVec, IntGaugeVec};

use super::refusal::Reason;
use super::resumption::Ending;
use crate::relay::Dropped;

crate::metrics::metrics! {
    requests: IntCounterVec = "sojourn_gateway_requests_total" [pool, code] "Requests answered, the openings of sockets included.";
    refusals: IntCounterVec = "sojourn_gateway_refusals_total" [pool, reason] "Requests that the gateway answered itself, with the [reason](gateway.md#refused-requests) that it gave in `Sojourn-Reason`.";
    created: IntCounterVec = "sojourn_gateway_sessions_created_total" [pool] "Sessions made on first use.";
    sessions: IntGaugeVec = "sojourn_gateway_sessions" [pool] "Sessions that the gateway knows of.";
    connections: IntGaugeVec = "sojourn_gateway_connections" [pool] "Open HTTP connections of clients, WebSockets not included.";
    connections_dropped: IntCounterVec = "sojourn_gateway_connections_dropped_total" [pool, reason] "HTTP connections that were closed for a limit, by [reason](gateway.md#dropped-connections).";
    sockets: IntGaugeVec = "sojourn_gateway_sockets" [pool] "Open WebSockets.";
    resumptions: HistogramVec = "sojourn_gateway_resumption_seconds" [pool] "For each socket that was kept open through a move: from its old server's last frame to its new server's answer.";
    sockets_dropped: IntCounterVec = "sojourn_gateway_sockets_dropped_total" [pool, reason] "Sockets that the gateway closed itself, by [reason](gateway.md#closed-sockets).";
    held_bytes: IntGaugeVec = "sojourn_gateway_held_bytes" [pool] "Bytes that count against `--max-held-bytes`.";
}

impl Metrics {
    /// Every reason starts at zero, so that a rate shows its first occurrence.
    pub fn for_pool(pool: &str) -> prometheus::Result<Self> {
        let metrics = Self::new()?;
        for reason in Reason::ALL {
            metrics.refusals.with_label_values(&[pool, reason.name()]);
        }
        for reason in Dropped::ALL {
            metrics.connections_dropped.with_label_values(&[pool, reason.name()]);
        }
        for reason in Ending::ALL.iter().filter(|ending| **ending != Ending::ClientGone) {
            metrics.sockets_dropped.with_label_values(&[pool, reason.name()]);
        }
        Ok(metrics)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first column of the table under a heading of the manual.
    fn listed(heading: &str) -> Vec<&'static str> {
        let section = include_str!("../../docs/gateway.md").split_once(heading).unwrap().1;
        let lines = section.lines().take_while(|line| !line.starts_with('#'));
        lines.filter_map(|line| line.strip_prefix("| `")?.split('`').next()).collect()
    }

    #[test]
    fn the_manual_lists_exactly_the_reasons_that_there_are() {
        let reasons: Vec<_> = Reason::ALL.iter().map(|reason| reason.name()).collect();
        assert_eq!(listed("### Refused requests"), reasons);
        let drops: Vec<_> = Dropped::ALL.iter().map(|reason| reason.name()).collect();
        assert_eq!(listed("### Dropped connections"), drops);
        let endings: Vec<_> = Ending::ALL.iter().map(|reason| reason.name()).collect();
        assert_eq!(listed("### Closed sockets"), endings);
    }
}
