//! TLS on the listener, and calls from a standby to the leader.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use axum::body::Body;
use axum::response::Response;
use axum_server::tls_rustls::RustlsConfig;
use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderMap, Request};
use http_body_util::Full;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, ServerConfig, SignatureScheme,
};

use super::problem::Problem;
use crate::api::reason::ProblemReason;

/// Marks a request that a replica has passed on, so that it is not passed on again.
pub const FORWARDED: &str = "sojourn-forwarded";
const FORWARD_TIMEOUT: Duration = Duration::from_secs(10);
const RELOAD_INTERVAL: Duration = Duration::from_secs(30);

pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

pub struct Tls {
    files: TlsFiles,
    config: RustlsConfig,
    own: Arc<OwnCertificate>,
}

impl Tls {
    pub fn load(files: TlsFiles) -> anyhow::Result<Self> {
        let algorithms = provider().signature_verification_algorithms;
        let own = Arc::new(OwnCertificate { recent: Mutex::default(), algorithms });
        Ok(Self { config: RustlsConfig::from_config(read(&files, &own)?), files, own })
    }

    pub fn config(&self) -> RustlsConfig {
        self.config.clone()
    }
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is what the kube client uses"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Picks up a renewed certificate, for ever.
pub async fn keep_fresh(tls: Option<&Tls>) {
    let Some(Tls { files, config, own }) = tls else { return std::future::pending().await };
    loop {
        tokio::time::sleep(RELOAD_INTERVAL).await;
        match read(files, own) {
            Ok(renewed) => config.reload_from_config(renewed),
            Err(error) => tracing::warn!(
                error = format!("{error:#}"),
                "keeping the certificate that was loaded before"
            ),
        }
    }
}

fn read(
    TlsFiles { certificate, key }: &TlsFiles,
    own: &OwnCertificate,
) -> anyhow::Result<Arc<ServerConfig>> {
    let chain =
        CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.with_context(|| {
        format!("--tls-cert-file {} is not a PEM certificate", certificate.display())
    })?;
    let key = PrivateKeyDer::from_pem_file(key)
        .with_context(|| format!("--tls-key-file {} is not a PEM private key", key.display()))?;
    let config =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let config = config.with_no_client_auth().with_single_cert(chain.clone(), key);
    let config = config.context("--tls-cert-file and --tls-key-file do not belong together")?;
    let mut recent = own.recent.lock();
    if recent[0].as_ref() != chain.first() {
        *recent = [chain.into_iter().next(), recent[0].take()];
    }
    Ok(Arc::new(config))
}

/// Replicas reach each other by IP, which their certificate does not name. But they all have the
/// same one, so a peer is trusted if it proves that it has this replica's, or its last.
#[derive(Debug)]
struct OwnCertificate {
    recent: Mutex<[Option<CertificateDer<'static>>; 2]>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for OwnCertificate {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let is_own = self.recent.lock().iter().flatten().any(|own| own == presented);
        is_own.then(ServerCertVerified::assertion).ok_or(CertificateError::UnknownIssuer.into())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        by: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, by, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        by: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, by, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The other replicas.
pub struct Peers {
    scheme: &'static str,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

impl Peers {
    pub fn new(tls: Option<&Tls>) -> Result<Self, rustls::Error> {
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let config = match tls {
            Some(tls) => config.dangerous().with_custom_certificate_verifier(tls.own.clone()),
            None => config.with_root_certificates(rustls::RootCertStore::empty()),
        };
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(config.with_no_client_auth())
            .https_or_http()
            .enable_http1()
            .build();
        Ok(Self {
            scheme: if tls.is_some() { "https" } else { "http" },
            client: Client::builder(TokioExecutor::new()).build(connector),
        })
    }

    /// Posts `body` to the replica at `address`, as the caller whose `headers` these are.
    pub async fn forward(
        &self,
        address: &str,
        path: &str,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<Response, Problem> {
        let send = async {
            let mut request = Request::post(format!("{}://{address}{path}", self.scheme))
                .header(FORWARDED, "1")
                .body(Full::new(body))?;
            request
                .headers_mut()
                .extend(headers.get(AUTHORIZATION).map(|token| (AUTHORIZATION, token.clone())));
            anyhow::Ok(
                tokio::time::timeout(FORWARD_TIMEOUT, self.client.request(request))
                    .await??
                    .map(Body::new),
            )
        };
        send.await.map_err(|error| {
            Problem::new(
                ProblemReason::NoLeader,
                format_args!("cannot reach the leader: {error:#}"),
            )
        })
    }
}
