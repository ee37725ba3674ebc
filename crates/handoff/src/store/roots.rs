//! The certificate authorities that a store's TLS is checked against.

use rustls::pki_types::CertificateDer;

/// The system's, which `SSL_CERT_FILE` and `SSL_CERT_DIR` can name. An image that has none gets
/// Mozilla's, which are built in.
pub(super) fn trusted() -> Vec<CertificateDer<'static>> {
    let mut roots = rustls_native_certs::load_native_certs().certs;
    roots.retain(|root| rustls::RootCertStore::empty().add(root.clone()).is_ok());
    if roots.is_empty() {
        return webpki_root_certs::TLS_SERVER_ROOT_CERTS.to_vec();
    }
    roots
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs no C++ compiler")]
pub(super) fn cryptography() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
