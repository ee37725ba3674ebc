//! The operator as a process, and what watches it.

use std::collections::BTreeMap;
use std::process::Command;

use super::{Gateway, Process, Space, checkout, http, json, loopback, until};

pub struct Operator {
    pub process: Process,
    pub url: String,
}

impl Space {
    /// An operator for this namespace alone, with a short Lease, that may call loopback addresses.
    pub async fn operator(&self) -> Operator {
        self.operator_with(&["--allow-cidr=127.0.0.0/8"]).await
    }

    pub async fn operator_with(&self, arguments: &[&str]) -> Operator {
        let mut command = self.command("sojourn");
        command
            .args(["run", "--namespace", &self.name, "--operator-namespace", &self.name])
            .args(arguments);
        if !arguments.iter().any(|argument| argument.starts_with("--lease-duration")) {
            command.arg("--lease-duration=6s");
        }
        Operator::start(self, &mut command).await
    }
}

impl Operator {
    pub fn spawn(space: &Space, command: &mut Command) -> Self {
        let address = format!("{}:17080", loopback());
        let process = Process::start(
            command.args(["--listen", &address]),
            &space.file(&format!("operator-{address}.log")),
        );
        Self { process, url: format!("http://{address}") }
    }

    pub async fn start(space: &Space, command: &mut Command) -> Self {
        let mut operator = Self::spawn(space, command);
        let ready = async || {
            assert!(operator.process.exit_status().is_none(), "the operator has exited");
            http()
                .get(format!("{}/readyz", operator.url))
                .send()
                .await
                .is_ok_and(|answer| answer.status().is_success())
        };
        until("the operator is ready", ready, |ready| *ready).await;
        operator
    }

    pub async fn metrics_text(&self) -> String {
        http().get(format!("{}/metrics", self.url)).send().await.unwrap().text().await.unwrap()
    }

    pub async fn metrics(&self) -> Metrics {
        Metrics::parse(&self.metrics_text().await)
    }

    /// See [`Metrics::sum`].
    pub async fn metric(&self, query: &str) -> f64 {
        self.metrics().await.sum(query)
    }

    pub async fn until_metric(&self, query: &str, wanted: impl Fn(f64) -> bool) -> f64 {
        until(
            &format!("{query} is right"),
            async || self.metric(query).await,
            |value| wanted(*value),
        )
        .await
    }

    pub async fn until_leading(&self) {
        self.until_metric("sojourn_leader", |leading| leading == 1.0).await;
    }

    pub fn session_url(&self, space: &Space, name: &str) -> String {
        format!("{}/v1/namespaces/{}/sessions/{name}", self.url, space.name)
    }
}

#[derive(Debug)]
pub struct Metrics(pub BTreeMap<String, f64>);

impl Metrics {
    pub fn parse(text: &str) -> Self {
        let samples = text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.rsplit_once(' '));
        Self(samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect())
    }

    /// The sum of a metric's series. Words after its name are label values that they must have.
    pub fn sum(&self, query: &str) -> f64 {
        let (name, values) = query.split_once(' ').unwrap_or((query, ""));
        let matches = |series: &str| {
            series.split('{').next() == Some(name)
                && values.split_whitespace().all(|value| series.contains(&format!("\"{value}\"")))
        };
        self.0.iter().filter(|(series, _)| matches(series)).map(|(_, value)| value).sum()
    }
}

/// A Prometheus that scrapes `operator` and `gateway` every second and has the chart's rules; and its URL.
/// It looks for a host's metrics beside the gateway's, on port 17092.
pub async fn prometheus(
    space: &Space,
    operator: &Operator,
    gateway: &Gateway,
    address: &str,
) -> (Process, String) {
    let host = json!({ "targets": [format!("{}:17092", gateway.ip)], "labels": { "namespace": space.name, "pod": "host" } });
    let gateway = json!({ "targets": [format!("{}:17091", gateway.ip)], "labels": { "namespace": space.name } });
    let config = json!({
        "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
        "rule_files": [checkout("deploy/chart/files/rules.yaml")],
        "scrape_configs": [{ "job_name": "sojourn", "static_configs": [{ "targets": [operator.url.trim_start_matches("http://")] }, gateway, host] }],
    });
    std::fs::write(space.file("prometheus.yaml"), config.to_string()).unwrap();
    let mut command = space.command("prometheus");
    command.current_dir(space.file("")).args([
        "--config.file=prometheus.yaml",
        "--storage.tsdb.path=tsdb",
        "--web.listen-address",
        address,
    ]);
    let (process, url) =
        (Process::start(&mut command, &space.file("prometheus.log")), format!("http://{address}"));
    let ready = async || {
        http()
            .get(format!("{url}/-/ready"))
            .send()
            .await
            .is_ok_and(|answer| answer.status().is_success())
    };
    until("Prometheus is ready", ready, |ready| *ready).await;
    (process, url)
}
