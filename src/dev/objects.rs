//! Kubernetes objects in memory, with the rules that the operator's safety rests on: versions that
//! only grow, conditional writes, and watches that miss nothing. There is one namespace.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use futures::Stream;
use jiff::Timestamp;
use k8s_openapi::ByteString;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::watch;

/// How many changes of each kind are kept for watches that have fallen behind.
const HISTORY: usize = 4096;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no such object")]
    NotFound,
    #[error("an object has that name already")]
    AlreadyExists,
    #[error("the object has been changed or replaced")]
    Conflict,
    #[error("that version is too old to watch from")]
    Expired,
    #[error("{0}")]
    BadRequest(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Action {
    Added,
    Modified,
    Deleted,
}

#[derive(Clone, Debug)]
pub struct Change {
    pub action: Action,
    pub object: Arc<Value>,
    version: u64,
}

/// The objects of one kind.
#[derive(Default)]
struct Table {
    by_name: BTreeMap<String, Arc<Value>>,
    history: VecDeque<Change>,
    /// The version of the latest change that is no longer in the history.
    forgotten: u64,
}

/// A `kind` in these methods is a resource's plural name, such as `sessions`.
pub struct Objects {
    namespace: &'static str,
    schemas: HashMap<String, Value>,
    tables: Mutex<HashMap<String, Table>>,
    /// It changes only while `tables` is locked.
    version: watch::Sender<u64>,
}

impl Objects {
    pub fn new(namespace: &'static str) -> Self {
        let schemas = crate::api::crds().into_iter().map(|crd| {
            let schema = json!(crd.spec.versions[0].schema)["openAPIV3Schema"].take();
            (crd.spec.names.plural, schema)
        });
        // Fences are made from versions. A user's own database outlasts a run, and would refuse
        // fences that began at 1 again.
        let first_version = Timestamp::now().as_millisecond().unsigned_abs();
        Self {
            namespace,
            schemas: schemas.collect(),
            tables: Mutex::default(),
            version: watch::Sender::new(first_version),
        }
    }

    pub fn custom_kinds(&self) -> impl Iterator<Item = &String> {
        self.schemas.keys()
    }

    pub fn get(&self, kind: &str, name: &str) -> Option<Arc<Value>> {
        self.tables.lock().get(kind)?.by_name.get(name).cloned()
    }

    /// Also returns the version from which to watch.
    pub fn list(&self, kind: &str) -> (Vec<Arc<Value>>, u64) {
        let tables = self.tables.lock();
        let objects = tables.get(kind).into_iter().flat_map(|table| table.by_name.values());
        (objects.cloned().collect(), *self.version.borrow())
    }

    pub fn create(&self, kind: &str, mut object: Value) -> Result<Arc<Value>, Refusal> {
        let metadata = &object["metadata"];
        let name = match (metadata["name"].as_str(), metadata["generateName"].as_str()) {
            (Some(name), _) => name.to_owned(),
            (None, Some(prefix)) => format!("{prefix}{:016x}", rand::random::<u64>()),
            (None, None) => return Err(Refusal::BadRequest("an object needs a name".to_owned())),
        };
        let given = json!({ "status": null, "metadata": {
            "name": name,
            "namespace": self.namespace,
            "uid": format!("{:032x}", rand::random::<u128>()),
            "generation": 1,
            "creationTimestamp": Timestamp::now(),
        } });
        json_patch::merge(&mut object, &given);
        self.complete(kind, &mut object);

        let mut tables = self.tables.lock();
        let table = tables.entry(kind.to_owned()).or_default();
        if table.by_name.contains_key(&name) {
            return Err(Refusal::AlreadyExists);
        }
        Ok(self.record(table, &name, Action::Added, object))
    }

    /// Fails if `conditions` has a `uid` or a `resourceVersion` that is not the object's.
    pub fn update(
        &self,
        kind: &str,
        name: &str,
        conditions: &Value,
        edit: impl FnOnce(&mut Value),
    ) -> Result<Arc<Value>, Refusal> {
        let mut tables = self.tables.lock();
        let table = tables.get_mut(kind).ok_or(Refusal::NotFound)?;
        let old = table.find(name, conditions)?;
        let mut new = Value::clone(&old);
        edit(&mut new);
        if !new["metadata"].is_object() {
            return Err(Refusal::BadRequest("an object needs metadata".to_owned()));
        }
        let fixed = ["name", "namespace", "uid", "creationTimestamp"];
        for field in fixed.into_iter().chain(["generation", "resourceVersion"]) {
            new["metadata"][field] = old["metadata"][field].clone();
        }
        self.complete(kind, &mut new);
        if new == *old {
            return Ok(old);
        }
        if new["spec"] != old["spec"] {
            let generation = old["metadata"]["generation"].as_u64().unwrap_or(0);
            new["metadata"]["generation"] = json!(generation + 1);
        }
        Ok(self.record(table, name, Action::Modified, new))
    }

    pub fn merge(&self, kind: &str, name: &str, patch: &Value) -> Result<Arc<Value>, Refusal> {
        self.update(kind, name, &patch["metadata"], |object| json_patch::merge(object, patch))
    }

    pub fn delete(
        &self,
        kind: &str,
        name: &str,
        conditions: &Value,
    ) -> Result<Arc<Value>, Refusal> {
        let mut tables = self.tables.lock();
        let table = tables.get_mut(kind).ok_or(Refusal::NotFound)?;
        let old = table.find(name, conditions)?;
        Ok(self.record(table, name, Action::Deleted, Value::clone(&old)))
    }

    /// Every change after the version `since`, in order. It ends after an error.
    pub fn watch(
        self: &Arc<Self>,
        kind: &str,
        since: u64,
    ) -> impl Stream<Item = Result<Change, Refusal>> + use<> {
        let start = (self.clone(), kind.to_owned(), since);
        futures::stream::try_unfold(start, |(objects, kind, since)| async move {
            let change = objects.until(|| objects.change_after(&kind, since).transpose()).await?;
            let reached = change.version;
            Ok(Some((change, (objects, kind, reached))))
        })
    }

    /// Looks again after each change, until `look` finds something.
    pub async fn until<T>(&self, mut look: impl FnMut() -> Option<T>) -> T {
        let mut versions = self.version.subscribe();
        loop {
            if let Some(found) = look() {
                return found;
            }
            versions.changed().await.expect("the sender is a part of self");
        }
    }

    fn change_after(&self, kind: &str, version: u64) -> Result<Option<Change>, Refusal> {
        let tables = self.tables.lock();
        let Some(table) = tables.get(kind) else { return Ok(None) };
        if version < table.forgotten {
            return Err(Refusal::Expired);
        }
        let next = table.history.partition_point(|change| change.version <= version);
        Ok(table.history.get(next).cloned())
    }

    fn record(&self, table: &mut Table, name: &str, action: Action, mut new: Value) -> Arc<Value> {
        self.version.send_modify(|version| *version += 1);
        let version = *self.version.borrow();
        new["metadata"]["resourceVersion"] = json!(version.to_string());
        let object = Arc::new(new);
        if action == Action::Deleted {
            table.by_name.remove(name);
        } else {
            table.by_name.insert(name.to_owned(), object.clone());
        }
        table.history.push_back(Change { action, object: object.clone(), version });
        if table.history.len() > HISTORY
            && let Some(oldest) = table.history.pop_front()
        {
            table.forgotten = oldest.version;
        }
        object
    }

    /// Adds what an API server adds to an object before it stores it.
    fn complete(&self, kind: &str, object: &mut Value) {
        if let Some(schema) = self.schemas.get(kind) {
            apply_defaults(schema, object);
        }
        let texts = object.as_object_mut().and_then(|fields| fields.remove("stringData"));
        for (key, text) in texts.iter().filter_map(Value::as_object).flatten() {
            object["data"][key] = json!(ByteString(text.as_str().unwrap_or_default().into()));
        }
    }
}

impl Table {
    fn find(&self, name: &str, conditions: &Value) -> Result<Arc<Value>, Refusal> {
        let object = self.by_name.get(name).ok_or(Refusal::NotFound)?;
        for field in ["uid", "resourceVersion"] {
            if !conditions[field].is_null() && conditions[field] != object["metadata"][field] {
                return Err(Refusal::Conflict);
            }
        }
        Ok(object.clone())
    }
}

/// A null counts as left out, as it does in Kubernetes.
fn apply_defaults(schema: &Value, value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            for (name, schema) in schema["properties"].as_object().into_iter().flatten() {
                if !schema["default"].is_null() {
                    fields.entry(name).or_insert_with(|| schema["default"].clone());
                }
                if let Some(field) = fields.get_mut(name) {
                    apply_defaults(schema, field);
                }
            }
        }
        Value::Array(items) => {
            for item in items {
                apply_defaults(&schema["items"], item);
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use futures::{StreamExt, TryStreamExt};

    use super::*;

    fn session(name: &str) -> Value {
        json!({ "metadata": { "name": name }, "spec": { "pool": "rooms" } })
    }

    #[test]
    fn a_new_object_gets_the_defaults_of_its_definition() {
        let objects = Objects::new("dev");
        let pool = json!({ "metadata": { "name": "rooms" }, "spec": { "migration": {} } });
        let pool = objects.create("serverpools", pool).unwrap();
        assert_eq!(pool["spec"]["migration"]["timeout"], "30s");
        assert_eq!(objects.create("sessions", session("a")).unwrap()["spec"]["movable"], "Always");
    }

    #[test]
    fn a_write_that_is_based_on_an_old_version_or_a_former_object_is_refused() {
        let objects = Objects::new("dev");
        let first = objects.create("sessions", session("a")).unwrap();
        assert_eq!(objects.create("sessions", session("a")), Err(Refusal::AlreadyExists));

        let patch = json!({ "metadata": first["metadata"], "spec": { "load": 2 } });
        assert_eq!(objects.merge("sessions", "a", &patch).unwrap()["metadata"]["generation"], 2);
        assert_eq!(objects.merge("sessions", "a", &patch), Err(Refusal::Conflict));

        let by_uid = json!({ "uid": first["metadata"]["uid"] });
        objects.delete("sessions", "a", &by_uid).unwrap();
        objects.create("sessions", session("a")).unwrap();
        assert_eq!(objects.delete("sessions", "a", &by_uid), Err(Refusal::Conflict));
    }

    #[tokio::test]
    async fn a_watch_misses_no_change_or_else_says_that_it_has_expired() {
        let objects = Arc::new(Objects::new("dev"));
        let (_, start) = objects.list("sessions");
        let set_load = |load| objects.merge("sessions", "a", &json!({ "spec": { "load": load } }));
        objects.create("sessions", session("a")).unwrap();
        set_load(2).unwrap();
        set_load(2).unwrap();
        objects.delete("sessions", "a", &Value::Null).unwrap();
        let actions = objects.watch("sessions", start).take(3).map_ok(|change| change.action);
        let actions: Vec<_> = actions.try_collect().await.unwrap();
        assert_eq!(actions, [Action::Added, Action::Modified, Action::Deleted]);

        objects.create("sessions", session("a")).unwrap();
        for load in 0..HISTORY {
            set_load(load).unwrap();
        }
        let late: Vec<_> = objects.watch("sessions", start).collect().await;
        assert!(matches!(late[..], [Err(Refusal::Expired)]));
    }
}
