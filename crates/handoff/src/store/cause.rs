//! The text of errors: all of the cause, and none of the secrets.

use std::error::Error;

use super::StoreError;

/// An error with its sources, down to the root. Some errors repeat their source and some do not.
pub(super) fn explain(error: &(dyn Error + 'static)) -> String {
    let mut text = error.to_string();
    for source in std::iter::successors(error.source(), |&error| error.source()) {
        let source = source.to_string();
        if !text.contains(&source) {
            text = format!("{text}: {source}");
        }
    }
    text.replace('\n', " ")
}

#[allow(clippy::needless_pass_by_value, reason = "it is made for `map_err`")]
pub(super) fn unavailable(error: impl Error + 'static) -> StoreError {
    StoreError::Unavailable(explain(&error))
}

/// Says that a store cannot be used, and names it without the parts that may hold a password.
pub(super) fn unusable(url: &str, cause: impl std::fmt::Display) -> StoreError {
    let name = match url.split_once("://") {
        Some(("file", _)) => url.to_owned(),
        Some((scheme, rest)) if scheme.chars().all(char::is_alphanumeric) => {
            let may_hold_secret = rest.contains(['@', '?', ':', '=']);
            format!("{scheme}://{}", if may_hold_secret { "…" } else { rest })
        }
        _ if url.contains(['@', '=']) => "…".to_owned(),
        _ => url.to_owned(),
    };
    StoreError::Unusable(format!("cannot use the store {name}: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, thiserror::Error)]
    #[error("{0}")]
    struct Layer(&'static str, #[source] Option<Box<Layer>>);

    #[test]
    fn each_cause_is_given_once() {
        let root = Layer("no certificates", None);
        let middle = Layer("builder error", Some(root.into()));
        let error = Layer("S3: builder error", Some(middle.into()));
        assert_eq!(explain(&error), "S3: builder error: no certificates");
    }

    #[test]
    fn a_mistyped_url_does_not_show_its_password() {
        for url in [
            "postgress://me:hunter2@db/app",
            "postgres:/me:hunter2@db/app",
            "postgres://me:hunter2",
            "pg://db/app?password=hunter2",
            "host=db password=hunter2",
            "password=hunter2 host=a://b",
        ] {
            assert!(!unusable(url, "wrong").to_string().contains("hunter2"), "{url}");
        }
        assert!(unusable("ftp://saves/a", "wrong").to_string().contains("ftp://saves/a"));
    }
}
