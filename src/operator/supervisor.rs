//! Runs one task for each pool, for as long as this replica leads.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{Id, JoinSet};
use tokio_util::sync::CancellationToken;

use super::lease::Term;
use super::{Context, pool};

/// A namespace and a name.
type Key = (String, String);

struct Running {
    task: Id,
    /// `None` for a pool that objects name but that does not exist.
    uid: Option<Arc<str>>,
    stop_task: CancellationToken,
}

pub struct Supervisor {
    context: Arc<Context>,
    term: Arc<Term>,
    running: HashMap<Key, Running>,
    tasks: JoinSet<()>,
}

impl Supervisor {
    pub fn new(context: Arc<Context>, term: Arc<Term>) -> Self {
        Self { context, term, running: HashMap::new(), tasks: JoinSet::new() }
    }

    /// Ends once `stop` has fired and every pool has finished what it had begun.
    pub async fn run(&mut self, stop: &CancellationToken) {
        loop {
            if !stop.is_cancelled() {
                self.reconcile(stop);
            } else if self.tasks.is_empty() {
                return;
            }
            tokio::select! {
                () = self.context.cache.pools_changed.notified() => {}
                () = stop.cancelled(), if !stop.is_cancelled() => {}
                Some(ended) = self.tasks.join_next_with_id() => {
                    let task = ended.as_ref().map_or_else(|error| error.id(), |(task, ())| *task);
                    self.running.retain(|_, running| running.task != task);
                    if let Err(error) = ended {
                        // Its state is all in the API server, so it can simply start again.
                        tracing::error!(%error, "a pool's task failed; starting it again");
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                }
            }
        }
    }

    /// Stops every task where it stands.
    pub async fn abort(mut self) {
        self.tasks.shutdown().await;
    }

    fn reconcile(&mut self, stop: &CancellationToken) {
        let wanted = self.wanted();
        for (key, running) in &self.running {
            if wanted.get(key) != Some(&running.uid) {
                running.stop_task.cancel();
            }
        }
        for ((namespace, name), uid) in wanted {
            self.running.entry((namespace.clone(), name.clone())).or_insert_with(|| {
                let stop_task = stop.child_token();
                let scope = pool::Scope {
                    context: self.context.clone(),
                    term: self.term.clone(),
                    namespace,
                    name,
                };
                let task = self.tasks.spawn(pool::run(scope, uid.clone(), stop_task.clone())).id();
                Running { task, uid, stop_task }
            });
        }
    }

    fn wanted(&self) -> HashMap<Key, Option<Arc<str>>> {
        let mut wanted = HashMap::new();
        for (namespace, tables) in self.context.cache.read().namespaces() {
            for name in tables.pool_names() {
                let pool = tables.pools.get(name);
                if pool.is_none_or(|pool| self.context.options.pool_selector.matches(&pool.labels))
                {
                    wanted.insert(
                        (namespace.clone(), name.to_owned()),
                        pool.map(|pool| pool.id.uid.clone()),
                    );
                }
            }
        }
        wanted
    }
}
