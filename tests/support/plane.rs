//! A real control plane on loopback: etcd, kube-apiserver and kube-controller-manager.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tokio::sync::OnceCell;

use super::process::LastWill;
use super::{Process, checkout, http, json, loopback, run, tool, until};

/// There is no kubelet, so the controllers that would act on its silence are left out.
const CONTROLLERS: &str = "deployment,replicaset,statefulset,garbagecollector,serviceaccount,namespace,disruption,clusterrole-aggregation";

pub struct ControlPlane {
    ip: Ipv4Addr,
    token: String,
    // In the order in which they have to stop.
    controllers: Option<Process>,
    api_server: Option<Process>,
    etcd: Option<Process>,
    folder: TempDir,
    _will: LastWill,
}

impl ControlPlane {
    /// The one that tests share, each in a namespace of its own.
    pub async fn shared() -> &'static Self {
        static SHARED: OnceCell<ControlPlane> = OnceCell::const_new();
        SHARED.get_or_init(Self::start).await
    }

    /// With Sojourn's CRDs and the controllers.
    pub async fn start() -> Self {
        let mut plane = Self::bare().await;
        plane.install_crds().await;
        let mut controllers = tool("kube-controller-manager");
        controllers.current_dir(plane.folder()).args([
            "--kubeconfig=kubeconfig",
            "--leader-elect=false",
            "--secure-port=0",
        ]);
        controllers.args(["--kube-api-qps=200", &format!("--controllers={CONTROLLERS}")]);
        plane.controllers =
            Some(Process::start(&mut controllers, &plane.folder().join("controllers.log")));
        plane
    }

    pub async fn bare() -> Self {
        let folder = tempfile::Builder::new().prefix("sojourn-").tempdir().unwrap();
        let _will = LastWill::new("sleep 1; rm -rf \"$1\"", folder.path());
        let token = format!("{:032x}", rand::random::<u128>());
        let mut plane = Self {
            ip: loopback(),
            token,
            controllers: None,
            api_server: None,
            etcd: None,
            folder,
            _will,
        };
        std::fs::write(
            plane.folder().join("tokens.csv"),
            format!("{},admin,admin,system:masters\n", plane.token),
        )
        .unwrap();
        std::fs::write(plane.folder().join("signing.key"), signing_key()).unwrap();
        plane.write_kubeconfig(&plane.kubeconfig(), &plane.url(), &plane.token);
        plane.start_etcd().await;
        plane.start_api_server().await;
        plane
    }

    pub async fn install_crds(&self) {
        let applied = self
            .kubectl(&["apply", "--server-side", "-f", checkout("crds").to_str().unwrap()])
            .await;
        assert!(
            applied.succeeded && applied.err.is_empty(),
            "the CRDs have to apply with no warning: {applied:?}"
        );
        until(
            "the CRDs are served",
            async || self.kubectl(&["get", "sojourn"]).await,
            |ran| ran.succeeded,
        )
        .await;
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn url(&self) -> String {
        format!("https://{}:17443", self.ip)
    }

    /// The administrator's.
    pub fn token(&self) -> &str {
        &self.token
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.folder().join("kubeconfig")
    }

    pub fn write_kubeconfig(&self, path: &Path, url: &str, token: &str) {
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "local",
            "clusters": [{ "name": "local", "cluster": { "server": url, "certificate-authority": self.folder().join("apiserver.crt") } }],
            "users": [{ "name": "local", "user": { "token": token } }],
            "contexts": [{ "name": "local", "context": { "cluster": "local", "user": "local" } }],
        });
        std::fs::write(path, config.to_string()).unwrap();
    }

    pub async fn kubectl(&self, arguments: &[&str]) -> super::Ran {
        let mut kubectl = tool("kubectl");
        kubectl
            .env("KUBECONFIG", self.kubeconfig())
            .env("KUBECACHEDIR", self.folder().join("cache"))
            .args(arguments);
        run(kubectl, "").await
    }

    pub async fn start_etcd(&mut self) {
        let (clients, peers) = (self.etcd_url(), format!("http://{}:17380", self.ip));
        let mut etcd = tool("etcd");
        etcd.current_dir(self.folder()).args([
            "--data-dir=etcd",
            "--log-level=warn",
            "--quota-backend-bytes=8589934592",
        ]);
        etcd.args([
            "--listen-client-urls",
            &clients,
            "--advertise-client-urls",
            &clients,
            "--listen-peer-urls",
            &peers,
        ]);
        self.etcd = Some(Process::start(&mut etcd, &self.folder().join("etcd.log")));
        let healthy = async || {
            http()
                .get(format!("{clients}/health"))
                .send()
                .await
                .is_ok_and(|answer| answer.status().is_success())
        };
        until("etcd is up", healthy, |up| *up).await;
    }

    pub async fn start_api_server(&mut self) {
        let mut server = tool("kube-apiserver");
        server.current_dir(self.folder()).args([
            &format!("--etcd-servers={}", self.etcd_url()),
            &format!("--bind-address={}", self.ip),
            &format!("--advertise-address={}", self.ip),
            "--secure-port=17443",
            "--cert-dir=.",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-cluster-ip-range=10.96.0.0/16",
            "--service-account-key-file=signing.key",
            "--service-account-signing-key-file=signing.key",
            "--service-account-issuer=https://kubernetes.default.svc",
            "--endpoint-reconciler-type=none",
            "--disable-admission-plugins=ServiceAccount,TaintNodesByCondition",
        ]);
        self.api_server = Some(Process::start(&mut server, &self.folder().join("apiserver.log")));
        until(
            "the API server is ready",
            async || self.kubectl(&["get", "--raw", "/readyz"]).await,
            |ran| ran.succeeded,
        )
        .await;
    }

    /// The processor time that the API server and etcd have used.
    pub fn cpu_seconds(&self) -> f64 {
        self.api_server.iter().chain(&self.etcd).map(Process::cpu_seconds).sum()
    }

    pub fn kill_api_server(&mut self) {
        self.api_server = None;
    }

    pub fn kill_etcd(&mut self) {
        self.etcd = None;
    }

    /// Makes a change and forgets all before it, so that no watch can be resumed.
    pub async fn compact_etcd(&self) {
        let post = async |path: &str, body: serde_json::Value| {
            let answer = http()
                .post(format!("{}/v3/kv/{path}", self.etcd_url()))
                .json(&body)
                .send()
                .await
                .unwrap();
            answer.error_for_status().unwrap().json::<serde_json::Value>().await.unwrap()
        };
        post("put", json!({ "key": "eA==" })).await;
        let revision = post("put", json!({ "key": "eA==" })).await["header"]["revision"].clone();
        post("compaction", json!({ "revision": revision, "physical": true })).await;
    }

    fn etcd_url(&self) -> String {
        format!("http://{}:17379", self.ip)
    }
}

/// A new key for service accounts' tokens: its private and its public half, as PEM.
fn signing_key() -> String {
    use ring::signature::{ECDSA_P256_SHA256_ASN1_SIGNING as P256, EcdsaKeyPair, KeyPair};
    /// The DER that goes before a P-256 point to make a public key.
    const PUBLIC_PREFIX: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";
    let random = ring::rand::SystemRandom::new();
    let private = EcdsaKeyPair::generate_pkcs8(&P256, &random).unwrap();
    let pair = EcdsaKeyPair::from_pkcs8(&P256, private.as_ref(), &random).unwrap();
    let pem = |kind: &str, der: Vec<u8>| {
        let base64 = serde_json::to_value(k8s_openapi::ByteString(der)).unwrap();
        format!(
            "-----BEGIN {kind} KEY-----\n{}\n-----END {kind} KEY-----\n",
            base64.as_str().unwrap()
        )
    };
    pem("PRIVATE", private.as_ref().to_vec())
        + &pem("PUBLIC", [PUBLIC_PREFIX, pair.public_key().as_ref()].concat())
}
