//! The token that a pool's handoff calls carry.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use subtle::ConstantTimeEq;

/// A pool's handoff token: the key `token` of the Secret `POOL-handoff`, which the operator makes.
#[derive(Clone)]
pub struct Credential {
    token: Arc<Mutex<String>>,
    path: Option<PathBuf>,
}

impl Credential {
    /// The token itself.
    pub fn new(token: impl AsRef<str>) -> Self {
        Self { token: Arc::new(Mutex::new(token.as_ref().trim().to_owned())), path: None }
    }

    /// A file that holds the token. It is read again when a caller presents another one, so a
    /// mounted Secret can appear late, or be replaced, with no restart.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self { path: Some(path.into()), ..Self::new("") }
    }

    pub(super) async fn accepts(&self, presented: &str) -> bool {
        let matches = |token: &str| {
            !token.is_empty() && bool::from(token.as_bytes().ct_eq(presented.as_bytes()))
        };
        if !matches(&self.token.lock())
            && let Some(path) = &self.path
        {
            match tokio::fs::read_to_string(path).await {
                Ok(token) => token.trim().clone_into(&mut self.token.lock()),
                Err(error) => {
                    tracing::warn!(path = %path.display(), %error, "cannot read the handoff token")
                }
            }
        }
        matches(&self.token.lock())
    }

    pub(super) fn token(&self) -> String {
        self.token.lock().clone()
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").field("path", &self.path).finish_non_exhaustive()
    }
}
