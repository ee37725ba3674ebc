//! A real browser.

use std::process::Command;

use futures::{SinkExt, StreamExt};

use super::*;

/// Headless, and able to reach nothing but loopback.
pub fn chromium(space: &Space) -> Command {
    let mut chromium = tool("chromium");
    let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync";
    chromium
        .args(quiet.split(' '))
        .args(["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*"]);
    chromium
        .arg(format!("--user-data-dir={}", space.file("chromium").display()))
        .env("HOME", space.file(""));
    // The sandbox cannot start as root, from a package that was only unpacked, or where AppArmor
    // keeps user namespaces from it, as on Ubuntu 24.04.
    let restricted =
        std::fs::read_to_string("/proc/sys/kernel/apparmor_restrict_unprivileged_userns");
    if nix::unistd::geteuid().is_root()
        || restricted.is_ok_and(|value| value.trim() == "1")
        || !std::path::Path::new("/usr/bin/chromium").exists()
    {
        chromium.arg("--no-sandbox");
    }
    chromium
}

/// Chromium, driven by its DevTools protocol.
pub struct Browser {
    socket: Socket,
    _process: Process,
}

impl Browser {
    pub async fn start(space: &Space) -> Self {
        let process = Process::start(
            chromium(space).arg("--remote-debugging-port=0"),
            &space.file("chromium.log"),
        );
        let announced = async || {
            std::fs::read_to_string(space.file("chromium/DevToolsActivePort")).unwrap_or_default()
        };
        let address = until("Chromium listens", announced, |text| text.contains("/devtools/"))
            .await
            .replace('\n', "");
        Self { socket: connect(&format!("ws://127.0.0.1:{address}")).await, _process: process }
    }

    async fn call(&mut self, tab: Option<&str>, method: &str, params: Value) -> Value {
        let mut call = json!({ "id": 1, "method": method, "params": params });
        if let Some(tab) = tab {
            call["sessionId"] = tab.into();
        }
        self.socket.send(call.to_string().into()).await.unwrap();
        loop {
            let mut answer: Value =
                serde_json::from_slice(&self.socket.next().await.unwrap().unwrap().into_data())
                    .unwrap();
            if answer["id"] == 1 {
                return answer["result"].take();
            }
        }
    }

    /// Returns the new tab's id.
    pub async fn open(&mut self, url: &str) -> String {
        let target =
            self.call(None, "Target.createTarget", json!({ "url": url, "newWindow": true })).await;
        let attach = json!({ "targetId": target["targetId"], "flatten": true });
        self.call(None, "Target.attachToTarget", attach).await["sessionId"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    pub async fn evaluate(&mut self, tab: &str, script: &str) -> Value {
        let params = json!({ "expression": script, "returnByValue": true });
        self.call(Some(tab), "Runtime.evaluate", params).await["result"]["value"].take()
    }

    /// Like [`evaluate`](Self::evaluate), in the tab's first frame, whatever that frame's origin.
    /// Null while the tab has no frame.
    pub async fn evaluate_in_frame(&mut self, tab: &str, script: &str) -> Value {
        let tree = self.call(Some(tab), "Page.getFrameTree", json!({})).await;
        let frame = json!({ "frameId": tree["frameTree"]["childFrames"][0]["frame"]["id"] });
        let world = self.call(Some(tab), "Page.createIsolatedWorld", frame).await;
        let Some(context) = world["executionContextId"].as_u64() else { return Value::Null };
        let params = json!({ "expression": script, "contextId": context, "returnByValue": true });
        self.call(Some(tab), "Runtime.evaluate", params).await["result"]["value"].take()
    }

    /// Types into whatever has the focus.
    pub async fn type_text(&mut self, tab: &str, text: &str) {
        self.call(Some(tab), "Input.insertText", json!({ "text": text })).await;
    }
}
