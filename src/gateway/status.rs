//! The gateway's own routes: health, readiness and metrics.

use std::sync::Arc;

use axum::body::Body;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response, StatusCode};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::Gateway;
use crate::relay::http::plain;
use crate::relay::{HttpLimits, Server, Upload};

/// Only probes and scrapers have any business here.
const CONNECTIONS: usize = 64;

pub fn serve(
    listener: TcpListener,
    gateway: Arc<Gateway>,
    clients: Arc<Server>,
    stop: CancellationToken,
) -> std::io::Result<()> {
    let answer = move |request: Request<Upload>, _| {
        let is_ready = gateway.directory.listed.is_cancelled() && !stop.is_cancelled();
        std::future::ready(match request.uri().path() {
            "/readyz" if !is_ready => {
                plain(StatusCode::SERVICE_UNAVAILABLE, "starting or stopping")
            }
            "/readyz" | "/healthz" => plain(StatusCode::OK, "ok"),
            "/metrics" => metrics(&gateway, &clients),
            _ => plain(StatusCode::NOT_FOUND, "not found"),
        })
    };
    let limits = HttpLimits { connections: CONNECTIONS, ..HttpLimits::default() };
    Server::new(limits, drop).serve(listener, Default::default(), answer)
}

fn metrics(gateway: &Gateway, clients: &Server) -> Response<Body> {
    let Gateway { metrics, directory, .. } = gateway;
    for (gauge, value) in [
        (&metrics.sockets, gateway.limits.sockets - gateway.sockets.available_permits()),
        (&metrics.connections, clients.connections()),
        (&metrics.held_bytes, gateway.bytes.used()),
        (&metrics.sessions, directory.len()),
    ] {
        gauge.with_label_values(&[&directory.pool]).set(value as i64);
    }
    let mut response = Response::new(metrics.render().unwrap_or_default().into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(prometheus::TEXT_FORMAT));
    response
}
