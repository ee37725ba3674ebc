//! HTTP as browsers, proxies and authorizers use it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering};

use axum::Router;
use axum::response::IntoResponse;
use http::{HeaderMap, Method, StatusCode};

use super::stub::{Stub, assert_echoes, serve, stream_for_upgrade};
use crate::host::text;
use crate::support::*;

fn preflight(url: &str) -> reqwest::RequestBuilder {
    let request = http().request(Method::OPTIONS, url).header("origin", "https://app.example");
    request.header("access-control-request-method", "PUT")
}

#[tokio::test]
async fn a_page_of_another_origin_makes_its_session_with_its_users_spec() {
    let space = Space::new().await;
    let server = Stub::start().await;
    server.join(&space, "a", "Ready").await;
    let decide = async |headers: HeaderMap| match headers.get("x-user") {
        Some(_) => axum::Json(json!({ "spec": { "load": 3 } })).into_response(),
        None => StatusCode::OK.into_response(),
    };
    let (authorizer, _task) = serve(Router::new().fallback(decide)).await;
    let authorize = format!("--authorize=http://{authorizer}");
    let gateway = space.gateway(&[&authorize, "--route=header:x-room"]).await;
    let mut browser = Browser::start(&space).await;
    let tab = browser.open(&format!("http://{}/page", server.address)).await;
    let loaded = async || browser.evaluate(&tab, "document.body.textContent").await;
    until("the page has loaded", loaded, |text| text == "A page").await;

    for (key, path) in [("by-path", "/rooms/by-path/upload"), ("by-header", "/upload")] {
        let url = format!("http://{}{path}", gateway.address);
        let options = json!({ "method": "PUT", "body": "four", "headers": { "x-room": key, "x-user": "ada" } });
        let script = format!(
            "window.heard = null; fetch('{url}', {options}).then((answer) => answer.text(), String).then((text) => heard = text)"
        );
        browser.evaluate(&tab, &script).await;
        let session = space.keyed(key);
        let made = until("it is made", async || space.get(&session).await, Value::is_object).await;
        assert_eq!(made["spec"]["load"], 3);
        server.take(&space, &session["sessions/".len()..], 1, 1).await;
        let heard = async || browser.evaluate(&tab, "heard").await;
        assert_eq!(until("the page has its answer", heard, Value::is_string).await, "4");
        assert_eq!(server.count(&format!("OPTIONS {path}")), 1);
    }
    assert_eq!(text(preflight(&gateway.url("junk/old-host"))).await.0, 200);
    assert_eq!(space.list("sessions").await.len(), 2);
}

#[tokio::test]
async fn a_request_with_no_key_goes_to_a_ready_server_if_that_is_asked_for() {
    let space = Space::new().await;
    let flags = ["--pass-keyless", "--wait=1s", "--allow-origin=https://app.example/"];
    let (open, closed) = (space.gateway(&flags).await, space.gateway(&[]).await);
    let login = |gateway: &Gateway| {
        let request = http().get(format!("http://{}/login", gateway.address));
        request.header("origin", "https://app.example").header("sojourn-session", "forged")
    };
    let refusal = login(&open).send().await.unwrap();
    assert_eq!(refusal.headers()["sojourn-reason"], "NoServers");
    let consent = preflight(&open.url("room")).send().await.unwrap();
    assert_eq!(consent.headers()["access-control-allow-methods"], "PUT");
    for answer in [refusal, consent] {
        assert_eq!(answer.headers()["access-control-allow-origin"], "https://app.example");
    }
    let stranger = http().request(Method::OPTIONS, open.url("room")).header("origin", "null");
    let stranger = stranger.header("access-control-request-method", "PUT").send().await.unwrap();
    assert!(!stranger.headers().contains_key("access-control-allow-origin"));

    let (unready, ready) = (Stub::start().await, Stub::start().await);
    unready.join(&space, "unready", "NotReady").await;
    ready.join(&space, "ready", "Ready").await;
    until("it is passed on", async || text(login(&open)).await, |answer| answer.0 == 200).await;
    for _ in 0..10 {
        let (status, headers) = text(login(&open)).await;
        assert!(status == 200 && !headers.contains("sojourn"), "{headers}");
    }
    assert_echoes(&mut connect(&format!("ws://{}/live", open.address)).await, "hello").await;
    assert_eq!((text(login(&closed)).await.0, unready.count("GET /login")), (404, 0));
    assert_eq!(space.list("sessions").await.len(), 0);
}

#[tokio::test]
async fn the_authorizer_and_the_server_each_get_the_headers_that_are_theirs() {
    let space = Space::new().await;
    let server = Stub::start().await;
    server.own(&space, "room").await;
    let decide = async |headers: HeaderMap| {
        if headers.contains_key("if-none-match") || headers.contains_key("range") {
            return StatusCode::NOT_MODIFIED.into_response();
        }
        let cookies = [("set-cookie", "a=1"), ("set-cookie", "b=2")];
        let saw = [("sojourn-saw", headers["x-forwarded-host"].clone())];
        (saw, axum::response::AppendHeaders(cookies)).into_response()
    };
    let (authorizer, _task) = serve(Router::new().fallback(decide)).await;
    let authorize = format!("--authorize=http://{authorizer}");
    let wary = space.gateway(&[&authorize]).await;
    let trusting = space.gateway(&[&authorize, "--trusted-proxies=127.0.0.0/8"]).await;
    for (gateway, client, host, scheme) in [
        (&wary, "127.", wary.address.as_str(), "http"),
        (&trusting, "203.0.113.7, 127.", "app.example", "https"),
    ] {
        let mut request = http().put(gateway.url("room"));
        for (name, value) in [
            ("if-none-match", "*"),
            ("range", "bytes=0-1"),
            ("x-forwarded-for", "198.51.100.1, 203.0.113.7"),
            ("x-forwarded-host", "app.example"),
            ("x-forwarded-proto", "https"),
        ] {
            request = request.header(name, value);
        }
        let answer = request.send().await.unwrap();
        let cookies: Vec<_> = answer.headers().get_all("set-cookie").iter().collect();
        assert_eq!(cookies, ["a=1", "b=2"]);
        let seen = answer.text().await.unwrap();
        for line in [
            "if-none-match: *\n".to_owned(),
            format!("x-forwarded-for: {client}"),
            format!("x-forwarded-host: {host}\n"),
            format!("sojourn-saw: {host}\n"),
            format!("x-forwarded-proto: {scheme}\n"),
        ] {
            assert!(seen.contains(&line) && !seen.contains("198.51"), "{line} is not in {seen}");
        }
    }
    let opened = tokio_tungstenite::connect_async(wary.socket_url("room")).await.unwrap().1;
    assert_eq!(opened.headers()["set-cookie"], "a=1");
}

#[tokio::test]
async fn a_socket_and_a_stream_last_only_as_long_as_the_authorizer_goes_on_allowing_them() {
    let space = Space::new().await;
    let server = Stub::start().await;
    server.own(&space, "room").await;
    let (status, asked) = (Arc::new(AtomicU16::new(200)), Arc::new(AtomicUsize::new(0)));
    let shared = (status.clone(), asked.clone());
    let decide = move || {
        shared.1.fetch_add(1, Ordering::Relaxed);
        let status = StatusCode::from_u16(shared.0.load(Ordering::Relaxed)).unwrap();
        std::future::ready((status, r#"{"expiresIn": 1}"#))
    };
    let (authorizer, _task) = serve(Router::new().fallback(decide)).await;
    let gateway = space.gateway(&[&format!("--authorize=http://{authorizer}")]).await;
    for (answer, code) in [(403, 1008), (500, 4010)] {
        status.store(200, Ordering::Relaxed);
        asked.store(0, Ordering::Relaxed);
        let mut socket = connect(&gateway.socket_url("room")).await;
        let events = http().get(gateway.url("room/events")).send().await.unwrap();
        let instead = stream_for_upgrade(&gateway.url("room/events")).await;
        until("all are renewed", async || asked.load(Ordering::Relaxed), |count| *count >= 7).await;
        assert_echoes(&mut socket, "still allowed").await;
        status.store(answer, Ordering::Relaxed);
        assert_eq!(close_code(&mut socket).await, code);
        assert!(events.text().await.is_err_and(|error| !error.is_timeout()));
        assert!(instead.text().await.is_err_and(|error| !error.is_timeout()));
    }
}
