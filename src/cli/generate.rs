//! The files in a checkout that follow from the source.

use std::path::Path;

use anyhow::Context;

use crate::api::{self, reference};
use crate::{gateway, host, metrics, operator};

fn files() -> anyhow::Result<Vec<(String, String)>> {
    let mut files = vec![
        ("docs/api.md".to_owned(), reference::markdown()?),
        (
            "docs/metrics.md".to_owned(),
            metrics::reference(
                operator::metrics::CATALOGUE,
                gateway::metrics::CATALOGUE,
                host::metrics::CATALOGUE,
            ),
        ),
    ];
    for crd in api::crds() {
        // A chart cannot reach outside its own folder, so it gets a copy.
        for folder in ["crds", "deploy/chart/crds"] {
            files
                .push((format!("{folder}/{}.yaml", crd.spec.names.plural), reference::yaml(&crd)?));
        }
    }
    Ok(files)
}

pub fn write(checkout: &Path) -> anyhow::Result<()> {
    files()?.into_iter().try_for_each(|(path, text)| {
        std::fs::write(checkout.join(&path), text).with_context(|| format!("cannot write {path}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_generated_files_are_up_to_date() {
        for (path, text) in files().unwrap() {
            let stored = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(&path))
                .unwrap_or_default();
            assert!(stored == text, "{path} is stale: run `make generate`");
        }
    }
}
