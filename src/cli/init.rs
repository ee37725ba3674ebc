//! `sojourn init`: a whole manifest for an image and a route.

use anyhow::ensure;
use clap::{ArgGroup, Args};
use serde_json::json;

use super::connect::Connection;
use super::host_flags::{SocketFlags, route, saving};
use super::output::print;
use super::values::{duration, within};
use crate::api::keys;
use crate::host::READY_PATH;

const TEMPLATE: &str = include_str!("init.yaml");
/// A Service's name has up to 63 characters, and the gateway's ends in `-gateway`.
const MAX_NAME: usize = 55;

#[derive(Args)]
#[command(group = ArgGroup::new("access").required(true))]
pub struct Init {
    /// Your server's image. It needs nothing of Sojourn in it
    #[arg(long, value_parser = image)]
    image: String,
    /// Where a request has its key: a path such as '/rooms/{key}', header:NAME, query:NAME or cookie:NAME; may be repeated
    #[arg(long, value_name = "PATTERN", required = true, value_parser = route)]
    route: Vec<String>,
    /// The application's endpoint that says whether a request may reach its key
    #[arg(long, value_name = "URL", group = "access", value_parser = web_url)]
    authorize: Option<String>,
    /// Let anyone who can connect make and use any session
    #[arg(long, group = "access")]
    anyone: bool,
    /// Pass a request that has no key, such as one for a page, to any server, without asking --authorize
    #[arg(long)]
    pass_keyless: bool,
    /// The name of the pool and of its Deployment
    #[arg(long, default_value = "rooms", value_parser = name)]
    name: String,
    /// How many pods run the server
    #[arg(long, value_name = "N", default_value = "3", value_parser = within(1..=100_000_u32))]
    replicas: u32,
    #[command(flatten)]
    socket_flags: SocketFlags,
    /// Save sessions in this store, so that they outlive a crash
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// When to save a session that has changed: after a time, or before-reply [default: 5s]
    #[arg(long, value_name = "WHEN", requires = "store", value_parser = saving)]
    save: Option<String>,
    /// Put a session to sleep after it has been idle this long; with no store, end it [default: never]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| duration(text).map(|_| text.to_owned()))]
    idle_timeout: Option<String>,
    /// A Secret whose entries become the server's environment, such as the store's credentials
    #[arg(long, value_name = "SECRET", value_parser = super::connect::object_name)]
    env_from: Option<String>,
    /// A path that your server answers with 2xx while it is well [default: the host says whether it answers]
    #[arg(long, value_name = "PATH", value_parser = path)]
    probe: Option<String>,
    /// The user that the server runs as
    #[arg(long, value_name = "UID", default_value = "1000", value_parser = within(1..=i32::MAX))]
    user: i32,
    /// Sojourn's own image
    #[arg(long, value_name = "IMAGE", default_value = "localhost/sojourn:dev", value_parser = image)]
    sojourn_image: String,
    /// What starts your server in its image. It has to listen on 127.0.0.1:$PORT
    #[arg(last = true, required = true)]
    command: Vec<String>,
}

impl Init {
    pub fn run(self, connection: &Connection) -> anyhow::Result<()> {
        print(self.manifest(connection.namespace.as_deref())?.trim_end())
    }

    fn manifest(&self, namespace: Option<&str>) -> anyhow::Result<String> {
        if let Some(store) = &self.store {
            check_store(store)?;
        }
        let metadata = |name: &str| match namespace {
            Some(namespace) => {
                format!("{{name: {}, namespace: {}}}", quoted(name), quoted(namespace))
            }
            None => format!("{{name: {}}}", quoted(name)),
        };
        let gateway = format!("{}-gateway", self.name);
        let probe = self.probe.as_deref().unwrap_or(READY_PATH);
        let env_from = self.env_from.iter().map(|name| json!({ "secretRef": { "name": name } }));
        let values = [
            ("POOL_METADATA", metadata(&self.name)),
            ("GATEWAY_METADATA", metadata(&gateway)),
            ("POOL", quoted(&self.name)),
            ("GATEWAY", quoted(&gateway)),
            ("TOKEN", quoted(&keys::token_secret(&self.name))),
            ("REPLICAS", self.replicas.to_string()),
            ("USER", self.user.to_string()),
            ("IMAGE", quoted(&self.image)),
            ("SOJOURN_IMAGE", quoted(&self.sojourn_image)),
            ("HOST_ARGUMENTS", arguments(&self.host_arguments())),
            ("GATEWAY_ARGUMENTS", arguments(&self.gateway_arguments())),
            ("ENV_FROM", json!(env_from.collect::<Vec<_>>()).to_string()),
            ("PROBE", quoted(probe)),
        ];
        // The template is gone through once, so that no user's text is taken for a placeholder.
        let parts = TEMPLATE.split('%').enumerate().map(|(index, part)| {
            let value = values.iter().find(|(name, _)| index % 2 == 1 && *name == part);
            value.map_or(part, |(_, value)| value.as_str())
        });
        Ok(parts.collect())
    }

    fn host_arguments(&self) -> Vec<String> {
        let mut words = vec!["host".to_owned()];
        words.extend(self.socket_flags.for_host());
        words.extend(self.store.iter().map(|url| format!("--store={url}")));
        words.extend(self.save.iter().map(|when| format!("--save={when}")));
        words.push("--".to_owned());
        words.extend(self.command.iter().cloned());
        words
    }

    fn gateway_arguments(&self) -> Vec<String> {
        let mut words = vec!["gateway".to_owned(), format!("--pool={}", self.name)];
        words.extend(self.route.iter().map(|route| format!("--route={route}")));
        words.extend(self.authorize.iter().map(|url| format!("--authorize={url}")));
        words.extend(self.anyone.then(|| "--anyone".to_owned()));
        words.extend(self.pass_keyless.then(|| "--pass-keyless".to_owned()));
        words.extend(self.idle_timeout.iter().map(|time| format!("--idle-timeout={time}")));
        words.push("--metrics-listen=:9090".to_owned());
        words
    }
}

fn check_store(text: &str) -> anyhow::Result<()> {
    let url = reqwest::Url::parse(text)
        .map_err(|_| anyhow::anyhow!("--store needs a URL, such as s3://BUCKET/PREFIX"))?;
    ensure!(
        url.scheme() != "file",
        "a folder is a store only if every pod has the same volume there: \
         leave --store out, and add it and that volume to the manifest yourself"
    );
    ensure!(
        url.password().is_none(),
        "the password in --store would be in the manifest for all to read: \
         put it in a Secret, as the variable that the store reads, and give that with --env-from"
    );
    Ok(())
}

/// A string in YAML. JSON leaves some characters as they are that YAML takes for a line's end.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '\u{7f}'..='\u{9f}' | '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}' => {
            format!("\\u{:04x}", u32::from(c))
        }
        _ => c.to_string(),
    };
    json!(text).to_string().chars().map(escape).collect()
}

/// Kubernetes replaces `$(NAME)` in a container's arguments, and turns `$$` into `$`.
fn arguments(words: &[String]) -> String {
    let literal = |word: &String| {
        if word.contains("$(") || word.contains("$$") {
            quoted(&word.replace('$', "$$"))
        } else {
            quoted(word)
        }
    };
    format!("[{}]", words.iter().map(literal).collect::<Vec<_>>().join(", "))
}

fn name(text: &str) -> Result<String, String> {
    let begins_well = text.starts_with(|c: char| c.is_ascii_lowercase());
    if begins_well && keys::is_object_name(text) && !text.contains('.') && text.len() <= MAX_NAME {
        return Ok(text.to_owned());
    }
    Err(format!(
        "give up to {MAX_NAME} lower-case letters, digits and dashes, beginning with a letter"
    ))
}

fn image(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || !text.chars().all(|c| c.is_ascii_graphic()) {
        return Err("give an image's name, such as registry.example/rooms:1.0");
    }
    Ok(text.to_owned())
}

fn path(text: &str) -> Result<String, &'static str> {
    text.starts_with('/').then(|| text.to_owned()).ok_or("give a path, such as /healthz")
}

fn web_url(text: &str) -> Result<String, &'static str> {
    match reqwest::Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(text.to_owned()),
        _ => Err("give a URL that begins with http:// or https://"),
    }
}
