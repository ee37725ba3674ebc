//! The Python package, installed from its wheel, under the server that its manual shows.

use std::path::PathBuf;

use futures::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::Message;

use crate::support::*;

/// The Python that has the examples' packages, and not this one.
fn interpreter() -> String {
    python("").into_iter().find(|word| word.ends_with("/bin/python")).unwrap()
}

/// Builds the wheel and installs it, with no network. Returns the folder that it is in.
async fn install(space: &Space) -> PathBuf {
    let tools = std::env::var_os("SOJOURN_TOOLS").unwrap();
    let is_flits = |folder: &PathBuf| folder.to_string_lossy().contains("/flit-");
    let flit = std::env::split_paths(&tools).find(is_flits).unwrap();
    let pip = || {
        let mut pip = tool(&interpreter());
        pip.current_dir(space.file("")).args(["-m", "pip", "--isolated", "--no-cache-dir"]);
        pip
    };
    let mut build = pip();
    build.args(["wheel", "--no-index", "--find-links"]).arg(flit).arg(checkout("sdk/python"));
    run(build, "").await.ok();
    let wheel = format!("sojourn_server-{}-py3-none-any.whl", env!("CARGO_PKG_VERSION"));
    let mut install = pip();
    install.args(["install", "--no-index", "--target=site", &wheel]);
    run(install, "").await.ok();
    assert!(space.file("site/sojourn/py.typed").exists());
    space.file("site")
}

struct Client {
    socket: Socket,
    /// Everything but the ticks.
    heard: Vec<String>,
    last_tick: Option<u64>,
}

impl Client {
    async fn join(gateway: &Gateway, name: &str) -> Self {
        let socket = connect(&gateway.socket_url("team%2Fa")).await;
        let mut client = Self { socket, heard: Vec::new(), last_tick: None };
        client.say(name).await;
        client.until_heard(&format!("{name} joined")).await;
        client
    }

    async fn say(&mut self, text: &str) {
        self.socket.send(text.into()).await.unwrap();
    }

    /// Takes one message. The socket has to be open, and no tick may be missing or doubled.
    async fn listen(&mut self) {
        let message = tokio::time::timeout(seconds(60), self.socket.next()).await;
        let text = match message.unwrap().unwrap().unwrap() {
            Message::Text(text) => text.to_string(),
            Message::Close(frame) => panic!("closed with {frame:?} after {:?}", self.heard),
            _ => return,
        };
        let Some(tick) = text.strip_prefix("tick ") else { return self.heard.push(text) };
        let tick = tick.parse().unwrap();
        if let Some(last) = self.last_tick.replace(tick) {
            assert_eq!(tick, last + 1);
        }
    }

    async fn until_heard(&mut self, text: &str) {
        let hear = async {
            while !self.heard.iter().any(|heard| heard == text) {
                self.listen().await;
            }
        };
        tokio::time::timeout(seconds(60), hear).await.expect(text);
    }

    async fn until_next_tick(&mut self) {
        let before = self.last_tick;
        while self.last_tick == before {
            self.listen().await;
        }
    }
}

#[tokio::test]
async fn logins_and_a_timer_follow_their_room_and_a_declined_socket_is_closed() {
    let space = Space::new().await;
    let manual = read("sdk/python/README.md");
    let (_, from_code) = manual.split_once("```python\n").unwrap();
    std::fs::write(space.file("server.py"), from_code.split("```").next().unwrap()).unwrap();
    let server = [
        "env".to_owned(),
        format!("PYTHONPATH={}", install(&space).await.display()),
        interpreter(),
        space.file("server.py").display().to_string(),
    ];
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let arguments = hosted(&[], &server);
    let a = space.room_server("a", &borrowed(&arguments)).await;
    let b = space.room_server("b", &borrowed(&arguments)).await;
    let gateway = space.gateway(&[]).await;

    let mut ada = Client::join(&gateway, "ada").await;
    let mut bob = Client::join(&gateway, "bob").await;
    let mut guest = Client::join(&gateway, "guest").await;
    let mut expected = ["bob joined", "guest joined", "guest left"].map(String::from).to_vec();
    for round in 0..5 {
        space.move_on(&space.keyed("team/a"), &["a", "b"].map(String::from)).await;
        if round == 0 {
            assert_eq!(close_code(&mut guest.socket).await, 1012);
            bob.until_heard("guest left").await;
        }
        ada.say(&round.to_string()).await;
        let said = format!("ada says {round}");
        bob.until_heard(&said).await;
        bob.until_next_tick().await;
        expected.push(said);
    }
    ada.until_heard("ada says 4").await;
    drop(ada);
    bob.until_heard("ada left").await;
    expected.push("ada left".to_owned());
    assert_eq!(bob.heard, expected);
    for log in [a.process.log(), b.process.log()] {
        assert!(!log.contains("went on changing") && !log.contains("Traceback"), "{log}");
    }
}
