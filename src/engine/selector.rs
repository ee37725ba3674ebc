//! Label selectors, as Kubernetes defines them.

use std::collections::BTreeMap;

/// Labels by key.
pub type Labels = BTreeMap<String, String>;

/// Conditions on labels, all of which have to hold. The default selects everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(Vec<Requirement>);

#[derive(Clone, Debug, PartialEq)]
struct Requirement {
    key: String,
    /// `None` stands for any value.
    values: Option<Vec<String>>,
    wanted: bool,
}

impl Selector {
    /// Also requires the label `key`, with one of `values` if they are given.
    #[must_use]
    pub fn with(mut self, key: impl Into<String>, values: Option<Vec<String>>) -> Self {
        self.0.push(Requirement { key: key.into(), values, wanted: true });
        self
    }

    /// Also rules out the label `key`, or only its `values` if they are given.
    #[must_use]
    pub fn without(mut self, key: impl Into<String>, values: Option<Vec<String>>) -> Self {
        self.0.push(Requirement { key: key.into(), values, wanted: false });
        self
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether `labels` meet every condition.
    pub fn matches(&self, labels: &Labels) -> bool {
        self.0.iter().all(|Requirement { key, values, wanted }| {
            let listed = |value| values.as_ref().is_none_or(|values| values.contains(value));
            labels.get(key).is_some_and(listed) == *wanted
        })
    }
}
