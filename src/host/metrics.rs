//! Every metric that the host has. `docs/metrics.md` is generated from this list.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use prometheus::{HistogramVec, IntCounterVec, IntGaugeVec};

use crate::handoff::Notice;

crate::metrics::metrics! {
    save_seconds: HistogramVec = "sojourn_host_save_seconds" [] "For each save: how long it took. Its count is the number of saves.";
    save_bytes: HistogramVec = "sojourn_host_save_bytes" [] "For each save: the size of the state.";
    save_failures: IntCounterVec = "sojourn_host_save_failures_total" [] "Attempts at a save that failed, because of the store or of the server.";
    held_replies: HistogramVec = "sojourn_host_held_reply_seconds" [] "For each reply that had to wait for a save: how long.";
    freezes: HistogramVec = "sojourn_host_freeze_seconds" [] "For each move away from this host: how long the session was frozen, until it left or the move was aborted.";
    healthy: IntGaugeVec = "sojourn_host_server_healthy" [] "1, or 0 while the server has answered nothing for `--health-timeout`.";
}

const NO_LABELS: &[&str] = &[];

impl Metrics {
    /// Every series is there from the start, so that its first increase shows.
    pub fn start() -> prometheus::Result<Self> {
        let metrics = Self::new()?;
        let Self { save_seconds, save_bytes, held_replies, freezes, .. } = &metrics;
        for histogram in [save_seconds, save_bytes, held_replies, freezes] {
            histogram.with_label_values(NO_LABELS);
        }
        metrics.save_failures.with_label_values(NO_LABELS);
        metrics.set_healthy(true);
        Ok(metrics)
    }

    pub fn count(&self, notice: Notice) {
        let observe = |histogram: &HistogramVec, value| {
            histogram.with_label_values(NO_LABELS).observe(value);
        };
        match notice {
            Notice::Saved { bytes, took } => {
                observe(&self.save_seconds, took.as_secs_f64());
                observe(&self.save_bytes, bytes as f64);
            }
            Notice::SaveFailed => self.save_failures.with_label_values(NO_LABELS).inc(),
            Notice::Held(time) => observe(&self.held_replies, time.as_secs_f64()),
            Notice::Frozen(time) => observe(&self.freezes, time.as_secs_f64()),
            Notice::Called => {}
        }
    }

    pub fn set_healthy(&self, is_healthy: bool) {
        self.healthy.with_label_values(NO_LABELS).set(is_healthy.into());
    }
}

pub fn router(metrics: Arc<Metrics>) -> Router {
    let render = move || {
        let text = metrics.render().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
        std::future::ready(text.map(|text| ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)))
    };
    Router::new().route("/metrics", get(render))
}
