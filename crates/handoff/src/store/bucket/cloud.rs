//! Clients for S3, Google Cloud Storage and Azure Blob Storage.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{Certificate, ClientConfigKey, ClientOptions, ObjectStore, RetryConfig};

use crate::store::roots;

#[derive(Clone, Copy)]
pub(in crate::store) enum Cloud {
    Amazon,
    Google,
    Azure,
}

impl Cloud {
    /// A client with the credentials that the environment has. It makes no request.
    pub(super) fn client(self, url: &str) -> object_store::Result<Arc<dyn ObjectStore>> {
        // It fails only if the program has chosen a provider itself.
        drop(roots::cryptography().install_default());
        // Whoever saves tries again, and says meanwhile that the session is not saved.
        let retry = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(5),
            ..RetryConfig::default()
        };
        Ok(match self {
            Self::Amazon => {
                let builder = AmazonS3Builder::from_env().with_url(url).with_retry(retry);
                Arc::new(builder.with_http_connector(Connector).build()?)
            }
            Self::Google => {
                let builder = GoogleCloudStorageBuilder::from_env().with_url(url).with_retry(retry);
                Arc::new(builder.with_http_connector(Connector).build()?)
            }
            Self::Azure => {
                let builder = MicrosoftAzureBuilder::from_env().with_url(url).with_retry(retry);
                Arc::new(builder.with_http_connector(Connector).build()?)
            }
        })
    }
}

/// Amends the options that were read from the environment.
#[derive(Debug)]
struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let mut options = options.clone().with_no_system_certificates(true);
        for root in roots::trusted() {
            options = options.with_root_certificate(Certificate::from_der(&root)?);
        }
        // One limit for every request would cap the size of a save. One that the user has set stays.
        let timeout = |options: &ClientOptions| options.get_config_value(&ClientConfigKey::Timeout);
        if timeout(&options) == timeout(&ClientOptions::default()) {
            options = options.with_timeout_disabled();
        }
        ReqwestConnector::default().connect(&options)
    }
}
