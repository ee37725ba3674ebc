//! Stands between the operator and a real server, to watch, hold, slow or refuse its requests.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use kube::{Client, Config};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::{ControlPlane, Space, json, loopback, until};

/// One request on its way through.
#[derive(Clone, Debug)]
pub struct Passage {
    pub method: String,
    pub path: String,
    pub body: String,
}

#[derive(Clone, Copy)]
pub enum Treatment {
    Pass,
    Delay(Duration),
    /// Delivered after this long, even if its sender has given up by then.
    Late(Duration),
    Throttle,
    /// Not delivered, but answered with this status and no body.
    Answer(u16),
    /// Neither delivered nor answered.
    Swallow,
    /// Delivered, but never answered.
    SwallowAnswer,
    /// Answered with a redirect to this address.
    Redirect(SocketAddr),
}

type Rule = Box<dyn FnMut(&Passage) -> Treatment + Send>;

struct Shared {
    rule: Mutex<Rule>,
    seen: Mutex<Vec<Passage>>,
    swallowed: Mutex<usize>,
}

pub struct Proxy {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    _serving: JoinSet<std::io::Result<()>>,
}

impl Proxy {
    /// In front of a plain HTTP server.
    pub async fn to(url: &str, listen: (Ipv4Addr, u16)) -> Self {
        Self::start(Config::new(url.parse().unwrap()), listen.into()).await
    }

    /// In front of the shared API server. Returns a flag that makes the operator go through it.
    pub async fn to_api_server(space: &Space) -> (Self, String) {
        let plane = ControlPlane::shared().await;
        let kubeconfig = kube::config::Kubeconfig::read_from(plane.kubeconfig()).unwrap();
        let proxy = Self::start(
            Config::from_custom_kubeconfig(kubeconfig, &Default::default()).await.unwrap(),
            (loopback(), 17001).into(),
        )
        .await;
        let path = space.file(&format!("kubeconfig-{}", proxy.address.ip()));
        plane.write_kubeconfig(&path, &format!("http://{}", proxy.address), "added-by-the-proxy");
        (proxy, format!("--kubeconfig={}", path.display()))
    }

    async fn start(mut upstream: Config, address: SocketAddr) -> Self {
        upstream.default_retry = false;
        let client = Client::try_from(upstream).unwrap();
        let shared = Arc::new(Shared {
            rule: Mutex::new(Box::new(|_| Treatment::Pass)),
            seen: Mutex::default(),
            swallowed: Mutex::default(),
        });
        let state = shared.clone();
        let router = Router::new()
            .fallback(move |request: Request| relay(state.clone(), client.clone(), request));
        let mut serving = JoinSet::new();
        serving.spawn(
            axum::serve(tokio::net::TcpListener::bind(address).await.unwrap(), router)
                .into_future(),
        );
        Self { address, shared, _serving: serving }
    }

    pub fn treat(&self, rule: impl FnMut(&Passage) -> Treatment + Send + 'static) {
        *self.shared.swallowed.lock() = 0;
        *self.shared.rule.lock() = Box::new(rule);
    }

    pub fn pass_all(&self) {
        self.treat(|_| Treatment::Pass);
    }

    pub fn seen(&self) -> Vec<Passage> {
        self.shared.seen.lock().clone()
    }

    /// Like [`seen`](Self::seen), and forgets them.
    pub fn take_seen(&self) -> Vec<Passage> {
        std::mem::take(&mut self.shared.seen.lock())
    }

    /// How many requests or answers have been swallowed under the present rule.
    pub fn swallowed(&self) -> usize {
        *self.shared.swallowed.lock()
    }
}

async fn relay(shared: Arc<Shared>, client: Client, request: Request) -> Response {
    let (parts, body) = request.into_parts();
    let Ok(body) = axum::body::to_bytes(body, usize::MAX).await else {
        return StatusCode::BAD_REQUEST.into_response();
    };
    let passage = Passage {
        method: parts.method.to_string(),
        path: parts.uri.path().to_owned(),
        body: String::from_utf8_lossy(&body).into(),
    };
    let treatment = shared.rule.lock()(&passage);
    shared.seen.lock().push(passage);
    let forward = async move || match client.send(Request::from_parts(parts, body.into())).await {
        Ok(answer) => answer.map(Body::new),
        Err(_) => StatusCode::BAD_GATEWAY.into_response(),
    };
    match treatment {
        Treatment::Pass => return forward().await,
        Treatment::Delay(delay) => {
            tokio::time::sleep(delay).await;
            return forward().await;
        }
        Treatment::Late(delay) => {
            let delivery = tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                forward().await
            });
            return delivery.await.unwrap_or_else(|_| StatusCode::BAD_GATEWAY.into_response());
        }
        Treatment::Throttle => {
            let status = json!({ "kind": "Status", "status": "Failure", "code": 429, "reason": "TooManyRequests", "message": "slow down" });
            return (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")], axum::Json(status))
                .into_response();
        }
        Treatment::Answer(status) => return StatusCode::from_u16(status).unwrap().into_response(),
        Treatment::Redirect(to) => {
            return (StatusCode::TEMPORARY_REDIRECT, [("location", format!("http://{to}/"))])
                .into_response();
        }
        Treatment::Swallow => {}
        Treatment::SwallowAnswer => drop(forward().await),
    }
    *shared.swallowed.lock() += 1;
    std::future::pending().await
}
