//! A client of a session: a bare WebSocket, or the user's own program. Either says numbers.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::SplitSink;
use futures::{SinkExt, StreamExt};
use http::header::SEC_WEBSOCKET_PROTOCOL;
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::ChildStdin;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

use crate::dev::{Processes, Workspace};
use crate::relay::http::SESSION;

const OPEN_TIMEOUT: Duration = Duration::from_secs(10);
/// For the answer to an opening message, which may have none.
const ANSWER_WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(10);
const KEPT_MESSAGES: usize = 1024;
/// What WebSockets call a close that came with no code.
const NO_CODE: u16 = 1006;

/// How a bare WebSocket speaks to the server.
pub struct SocketScript {
    /// The first of these that opens is used.
    pub paths: Vec<String>,
    pub subprotocol: Option<String>,
    pub opening: Vec<String>,
    pub message: String,
}

#[derive(Default)]
struct Heard {
    messages: VecDeque<String>,
    close_code: Option<u16>,
}

impl Heard {
    fn add(&mut self, message: &[u8]) {
        if self.messages.len() == KEPT_MESSAGES {
            self.messages.pop_front();
        }
        self.messages.push_back(String::from_utf8_lossy(message).into_owned());
    }
}

type Sink = SplitSink<WebSocketStream<MaybeTlsStream<TcpStream>>, Message>;

enum Output {
    Socket { sink: Sink, message: String },
    Program { input: ChildStdin, _processes: Processes },
}

pub struct Client {
    output: Output,
    heard: Arc<Mutex<Heard>>,
    _tasks: JoinSet<()>,
}

impl Client {
    pub async fn socket(script: &SocketScript, address: &str, key: &str) -> Result<Self, String> {
        let mut opened = Err("there is no path to try".to_owned());
        for path in &script.paths {
            let url = format!("ws://{address}{}", path.replace("{key}", key));
            opened = open(&url, key, script.subprotocol.as_deref()).await;
            if opened.is_ok() {
                break;
            }
        }
        let (mut sink, mut input) = opened?.split();
        let heard = Arc::<Mutex<Heard>>::default();
        let (noted, mut tasks) = (heard.clone(), JoinSet::new());
        tasks.spawn(async move {
            let code = loop {
                match input.next().await {
                    Some(Ok(Message::Close(Some(frame)))) => break frame.code.into(),
                    Some(Ok(Message::Close(None)) | Err(_)) | None => break NO_CODE,
                    Some(Ok(Message::Ping(_) | Message::Pong(_))) => {}
                    Some(Ok(message)) => noted.lock().add(&message.into_data()),
                }
            };
            noted.lock().close_code = Some(code);
            // This sends the answer to the close.
            input.next().await;
        });
        for text in &script.opening {
            heard.lock().messages.clear();
            let _close_is_noted = sink.send(text.replace("{key}", key).into()).await;
            within(ANSWER_WAIT, || !heard.lock().messages.is_empty()).await;
            // What came may have been a greeting, with the answer still to come.
            sleep(ANSWER_WAIT / 5).await;
        }
        let output = Output::Socket { sink, message: script.message.replace("{key}", key) };
        Ok(Self { output, heard, _tasks: tasks })
    }

    /// Runs a shell command that says each line of its input, and prints what it hears. It connects
    /// through a relay here, which sees when its WebSocket closes.
    pub async fn program(
        workspace: &Workspace,
        command: &str,
        address: &str,
        key: &str,
    ) -> std::io::Result<Self> {
        let relay = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let processes = workspace.processes()?;
        let mut shell = processes.command(&["sh".into(), "-c".into(), command.into()])?;
        shell.env("ADDRESS", relay.local_addr()?.to_string()).env("SESSION", key);
        let mut child = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let (input, output) = pipes.ok_or(std::io::ErrorKind::BrokenPipe)?;

        let heard = Arc::<Mutex<Heard>>::default();
        let (noted, mut tasks) = (heard.clone(), JoinSet::new());
        tasks.spawn(async move {
            let mut lines = BufReader::new(output).split(b'\n');
            while let Ok(Some(line)) = lines.next_segment().await {
                noted.lock().add(&line);
            }
        });
        tasks.spawn(relay_all(relay, address.to_owned(), heard.clone()));
        Ok(Self { output: Output::Program { input, _processes: processes }, heard, _tasks: tasks })
    }

    /// A failure shows in what is not heard.
    pub async fn say(&mut self, number: usize) {
        let saying = async {
            match &mut self.output {
                Output::Socket { sink, message } => {
                    sink.send(message.replace("{n}", &number.to_string()).into()).await.is_ok()
                }
                Output::Program { input, .. } => {
                    input.write_all(format!("{number}\n").as_bytes()).await.is_ok()
                }
            }
        };
        let _may_not_be_read = timeout(ANSWER_WAIT, saying).await;
    }

    pub fn forget_messages(&self) {
        self.heard.lock().messages.clear();
    }

    pub fn has_heard_anything(&self) -> bool {
        !self.heard.lock().messages.is_empty()
    }

    pub fn has_heard_one_of(&self, numbers: &[usize]) -> bool {
        let heard = self.heard.lock();
        let is_heard = |number: String| heard.messages.iter().any(|text| text.contains(&number));
        numbers.iter().map(usize::to_string).any(is_heard)
    }

    /// For a program it only says whether a socket has closed: the code is not known.
    pub fn close_code(&self) -> Option<u16> {
        self.heard.lock().close_code
    }

    pub fn forget_close(&self) {
        self.heard.lock().close_code = None;
    }
}

async fn open(
    url: &str,
    key: &str,
    subprotocol: Option<&str>,
) -> Result<WebSocketStream<MaybeTlsStream<TcpStream>>, String> {
    let opening = async {
        let mut request = url.into_client_request()?;
        request.headers_mut().insert(SESSION, key.parse()?);
        if let Some(name) = subprotocol {
            request.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, name.parse()?);
        }
        anyhow::Ok(timeout(OPEN_TIMEOUT, tokio_tungstenite::connect_async(request)).await??.0)
    };
    opening.await.map_err(|error| error.to_string())
}

async fn relay_all(listener: TcpListener, address: String, heard: Arc<Mutex<Heard>>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        connections.spawn(relay(client, address.clone(), heard.clone()));
    }
}

async fn relay(mut client: TcpStream, to: String, heard: Arc<Mutex<Heard>>) -> std::io::Result<()> {
    let mut head = vec![0; 8 << 10];
    let size = client.peek(&mut head).await?;
    let head = String::from_utf8_lossy(&head[..size]).to_lowercase();
    let mut server = TcpStream::connect(to).await?;
    let relayed = tokio::io::copy_bidirectional(&mut client, &mut server).await;
    if head.contains("sec-websocket-key:") {
        heard.lock().close_code = Some(NO_CODE);
    }
    relayed.map(drop)
}

/// Whether `holds` becomes true within `time`.
pub async fn within(time: Duration, holds: impl Fn() -> bool) -> bool {
    let deadline = Instant::now() + time;
    while !holds() {
        if Instant::now() >= deadline {
            return false;
        }
        sleep(POLL).await;
    }
    true
}
