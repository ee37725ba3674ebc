//! A server as the two ends of a handoff know it.

use super::effect::Endpoint;
use crate::api::Holder;
use crate::handoff::wire::Peer;

/// One run of one server, and how to reach it.
#[derive(Clone, Debug, PartialEq)]
pub struct Process {
    pub holder: Holder,
    /// Where clients connect.
    pub address: String,
    pub endpoint: Option<Endpoint>,
    /// Its pod has ended, so no process will ever run there again.
    pub has_ended: bool,
}

impl Process {
    pub fn peer(&self) -> Option<Peer> {
        Some(Peer {
            address: self.address.clone(),
            handoff_address: self.endpoint.as_ref()?.address.clone(),
            instance: self.holder.instance.clone()?,
        })
    }

    /// Whether this is the process that `holder` names, as far as can be told.
    pub fn is(&self, holder: &Holder) -> bool {
        match (&holder.instance, &self.holder.instance) {
            (Some(theirs), Some(ours)) => theirs == ours,
            (Some(_), None) => holder.uid == self.holder.uid,
            // Fewer restarts than the status knows of only means that our cache is behind.
            (None, _) => holder.uid == self.holder.uid && self.holder.restarts <= holder.restarts,
        }
    }

    /// How a status should name this process.
    pub fn as_holder(&self) -> Holder {
        let restarts = if self.holder.instance.is_some() { 0 } else { self.holder.restarts };
        Holder { restarts, ..self.holder.clone() }
    }
}
