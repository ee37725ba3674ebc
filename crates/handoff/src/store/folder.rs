//! The rules by which a session's owners, of whom any may be paused for any time, share its folder.
//!
//! A new owner writes its claim and then lists the folder. An owner writes a save and then lists
//! the folder. So of a save and a later owner's claim, at least one is seen by the other's writer:
//! either the new owner reads the save, or the old one learns that it is deposed and tells no
//! client that anything was saved. No name is written twice, so a late write replaces nothing.

mod imposing;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use parking_lot::Mutex;

pub use imposing::{bury, expire, forget, impose, unlock};

use super::StoreError;
use super::format::{self, Header};
use super::keeper::{Answer, Boxed, Check, Keeper, Loaded, Parting, Save, Saved};
use super::layout::{Kind, Listing, Object, Term};
use crate::wire::{Basis, Fence};

const CLAIM_TRIES: usize = 32;
/// A marker is numbered this far above the saves so far, and so above all that follow while it stands.
const MARKER_LEAD: u64 = 100_000_000_000;
/// Owners that cannot load a session leave only their claims. Beyond this many, a load deletes them.
const UNUSED_CLAIMS: usize = 8;

/// One session's folder. Any request may fail, and may take effect all the same, at any later time.
pub trait Folder: Send + Sync {
    fn list(&self) -> impl Future<Output = Result<Listing, StoreError>> + Send;
    /// False if such an object is seen to be there already.
    fn create(
        &self,
        object: Object,
        pieces: &[Bytes],
    ) -> impl Future<Output = Result<bool, StoreError>> + Send;
    fn get(&self, object: Object) -> impl Future<Output = Result<Bytes, StoreError>> + Send;
    /// In one request, if the store can. An object that is not there is no error.
    fn delete(&self, objects: Vec<Object>) -> impl Future<Output = Result<(), StoreError>> + Send;
    /// What people know the object by.
    fn describe(&self, object: Object) -> String;
}

pub struct FolderKeeper<F> {
    pub folder: F,
    realm: u32,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    generation: u32,
    attempts: u32,
    claim: Option<Term>,
    /// The last term that the state in memory is known to have everything from.
    basis: Option<Basis>,
    /// The number of the last object that was named, and what that was at the last check.
    written: u64,
    checked: u64,
    /// The newest save, and the digest of the state in it.
    saved: Option<(String, Object)>,
    /// Set from the first attempt to write it until it has been deleted.
    marker: Option<Marker>,
    /// The term that loaded the state with no marker in sight, and the save that it read.
    loaded: Option<(Term, Option<Object>)>,
    obsolete: Vec<Object>,
    tombstone: Option<Term>,
}

#[derive(Clone, Copy)]
struct Marker {
    object: Object,
    /// A deletion has been sent, which could land after any later write of this name.
    is_retired: bool,
}

impl<F: Folder> FolderKeeper<F> {
    /// `realm` tells the pool from others of its name. A state that has been moved has a `basis`.
    pub fn new(folder: F, realm: u32, basis: Option<Basis>) -> Self {
        let generation = basis.map_or(0, |basis| basis.generation);
        Self {
            folder,
            realm,
            memory: Mutex::new(Memory { generation, basis, ..Memory::default() }),
        }
    }

    /// The save that has the state as it was last loaded or saved.
    pub fn newest(&self) -> Option<Object> {
        self.memory.lock().saved.as_ref().map(|(_, object)| *object)
    }

    fn term(&self) -> Result<Term, StoreError> {
        self.memory.lock().claim.ok_or(StoreError::Outranked)
    }

    /// Makes this owner's claim the last in the folder.
    async fn write_claim(&self, fence: Fence) -> Result<(Term, Listing), StoreError> {
        for _ in 0..CLAIM_TRIES {
            let term = {
                let Memory { generation, attempts, .. } = &mut *self.memory.lock();
                *attempts += 1;
                Term { generation: *generation, fence, realm: self.realm, attempt: *attempts - 1 }
            };
            let is_own = self.folder.create(Object::claim(term), &[]).await?;
            let listing = self.folder.list().await?;
            let last = listing.claims().next_back();
            let generation = match (self.rival(&listing), last) {
                (Some(_), _) if listing.has(Object::displaced(self.realm)) => {
                    return Err(StoreError::Taken);
                }
                (Some(rival), _) => rival.generation.saturating_add(1),
                (None, Some(last)) if last == term && is_own => {
                    self.displace_others(&listing).await?;
                    return Ok((term, listing));
                }
                (None, Some(last)) if last >= term && last.fence <= fence => last.generation,
                _ => return Err(StoreError::Outranked),
            };
            let used = listing.claims().filter(|claim| claim.fence == fence);
            let free = used.map(|claim| claim.attempt.saturating_add(1)).max().unwrap_or(0);
            let mut memory = self.memory.lock();
            (memory.generation, memory.attempts) = (generation, memory.attempts.max(free));
        }
        Err(StoreError::Unavailable("other claims keep getting in the way".to_owned()))
    }

    /// The last claim of another pool, unless this pool has taken over since. A takeover always
    /// raises the generation, so that no claim of the pool that has lost can disturb the winner.
    fn rival(&self, listing: &Listing) -> Option<Term> {
        let own = listing.claims().rfind(|claim| claim.realm == self.realm);
        let other = listing.claims().rfind(|claim| claim.realm != self.realm)?;
        own.is_none_or(|own| own.generation <= other.generation).then_some(other)
    }

    async fn displace_others(&self, listing: &Listing) -> Result<(), StoreError> {
        let mut others: Vec<_> = listing.claims().map(|claim| claim.realm).collect();
        others.retain(|&realm| realm != self.realm && !listing.has(Object::displaced(realm)));
        others.dedup();
        for realm in others {
            self.folder.create(Object::displaced(realm), &[]).await?;
        }
        Ok(())
    }

    /// A claim that has gone was removed by a later owner, who may have removed its own since.
    async fn still_owned(&self, term: Term) -> Result<Listing, StoreError> {
        let (written, checked) = {
            let memory = self.memory.lock();
            (memory.written, memory.checked)
        };
        let listing = self.folder.list().await?;
        if listing.claims().next_back() == Some(term) {
            self.memory.lock().checked = written;
            return Ok(listing);
        }
        // Whoever has removed the session may not have seen the latest saves.
        let is_void = !listing.has(Object::claim(term))
            || listing.iter().any(|object| object.is_imposed() && object.term > term);
        if is_void {
            let is_unseen =
                |it: &Object| it.term == term && it.kind == Kind::Save && it.number > checked;
            self.folder.delete(listing.iter().filter(is_unseen).collect()).await?;
            return Err(StoreError::Behind);
        }
        Err(StoreError::Outranked)
    }

    async fn try_load(&self, fence: Fence, waits: bool) -> Result<Option<Loaded>, StoreError> {
        let held = self.memory.lock().claim;
        let (term, listing) = match held {
            Some(term) => (term, self.still_owned(term).await?),
            None => self.write_claim(fence).await?,
        };
        self.memory.lock().claim = Some(term);
        let newest = listing.saves().next();
        let is_marked = listing.markers_since(newest).next().is_some();
        if is_marked && waits {
            return Ok(None);
        }
        let former = listing.claims().rfind(|claim| claim.fence != term.fence);
        let unused = listing.unused_claims(term).filter(|claim| Some(claim.term) != former);
        let unused: Vec<_> = unused.collect();
        if unused.len() > UNUSED_CLAIMS {
            self.folder.delete(unused).await?;
        }
        let save = match newest {
            Some(object) => Some(read(&self.folder, object).await?),
            None => None,
        };
        let save = save.filter(|(header, _)| !header.removed);
        // An owner in between could yet write a save that outranks this one, and lacks some of it.
        let is_last_word = !listing
            .claims()
            .any(|claim| Some(claim) > newest.map(|save| save.term) && claim != term);
        let mut memory = self.memory.lock();
        if !is_marked {
            memory.loaded = Some((term, newest));
        }
        if !is_marked && is_last_word {
            memory.saved = save.as_ref().map(|(_, state)| format::sha256(&[state])).zip(newest);
        }
        memory.basis = Some(term.basis());
        Ok(Some(Loaded { save, is_marked, had_an_owner: former.is_some(), basis: term.basis() }))
    }

    async fn try_claim(&self, fence: Fence) -> Result<Basis, StoreError> {
        let (term, listing) = self.write_claim(fence).await?;
        let basis = self.memory.lock().basis;
        if basis.is_some_and(|basis| listing.is_ahead_of(basis))
            && !imposing::has_only_a_copy(&self.folder, &listing).await?
        {
            return Err(StoreError::Behind);
        }
        let mut memory = self.memory.lock();
        (memory.claim, memory.basis) = (Some(term), Some(term.basis()));
        (memory.saved, memory.marker) = (None, None);
        Ok(term.basis())
    }

    async fn try_save(
        &self,
        header: &Header,
        state: Bytes,
        Save { check, is_last }: Save,
    ) -> Result<Saved, StoreError> {
        let (term, digest) = (self.term()?, format::sha256(&[&state]));
        let mut same = {
            let mut memory = self.memory.lock();
            let same = memory.saved.take().filter(|(saved, _)| *saved == digest);
            match memory.marker.filter(|_| is_last) {
                Some(marker) => {
                    memory.written = memory.written.max(marker.object.number);
                    memory.marker = None;
                    None
                }
                None => same.map(|(_, object)| object),
            }
        };
        loop {
            let mut saved = Saved::default();
            let object = match same.take() {
                Some(object) => object,
                None => {
                    let object = Object { term, number: self.next_number(), kind: Kind::Save };
                    // The name is this attempt's alone, so an object that is there is this one.
                    self.folder.create(object, &format::encode(header, state.clone())).await?;
                    saved.written = Some(state.len());
                    object
                }
            };
            if check == Check::Always || check == Check::IfWritten && saved.written.is_some() {
                let listing = self.still_owned(term).await?;
                // If the state is the one that was loaded, its writer may have added a later one since.
                if object.term != term && listing.saves().next() != Some(object) {
                    continue;
                }
                saved = Saved { written: saved.written, ..self.review(term, &listing) };
            }
            self.memory.lock().saved = Some((digest, object));
            return Ok(saved);
        }
    }

    /// Reads what a listing after a save says about the rest of the folder.
    fn review(&self, term: Term, listing: &Listing) -> Saved {
        let mut memory = self.memory.lock();
        let found_marker = memory.loaded.is_some_and(|(loader, save)| {
            listing.markers_since(save).any(|marker| marker.term < loader)
        });
        memory.obsolete = listing.obsolete(term, memory.marker.map(|marker| marker.object));
        Saved { written: None, is_checked: true, obsolete: memory.obsolete.len(), found_marker }
    }

    fn next_number(&self) -> u64 {
        let mut memory = self.memory.lock();
        memory.written += 1;
        memory.written
    }
}

impl<F: Folder> Keeper for FolderKeeper<F> {
    fn load(&self, fence: Fence, waits: bool) -> Answer<'_, Option<Loaded>> {
        Box::pin(self.try_load(fence, waits))
    }

    fn claim(&self, fence: Fence) -> Answer<'_, Basis> {
        Box::pin(self.try_claim(fence))
    }

    fn save<'a>(&'a self, header: &'a Header, state: Bytes, save: Save) -> Answer<'a, Saved> {
        Box::pin(self.try_save(header, state, save))
    }

    fn mark(&self) -> Answer<'_, ()> {
        Box::pin(async {
            let term = self.term()?;
            let attempted = self.memory.lock().marker.filter(|marker| !marker.is_retired);
            let object = attempted.map_or_else(
                || Object { term, number: self.next_number() + MARKER_LEAD, kind: Kind::Changed },
                |marker| marker.object,
            );
            let retired = self.memory.lock().marker.replace(Marker { object, is_retired: false });
            self.folder.create(object, &[]).await?;
            if let Some(retired) = retired.filter(|marker| marker.is_retired) {
                self.folder.delete(vec![retired.object]).await?;
            }
            Ok(())
        })
    }

    fn unmark(&self) -> Answer<'_, ()> {
        Box::pin(async {
            let retired = self.memory.lock().marker.as_mut().map(|marker| {
                marker.is_retired = true;
                marker.object
            });
            self.folder.delete(retired.into_iter().collect()).await?;
            self.memory.lock().marker = None;
            Ok(())
        })
    }

    fn prune(&self) -> Boxed<'_, ()> {
        let obsolete = std::mem::take(&mut self.memory.lock().obsolete);
        Box::pin(async { drop(self.folder.delete(obsolete).await) })
    }

    fn remove<'a>(&'a self, tombstone: &'a Header) -> Answer<'a, ()> {
        Box::pin(async {
            let term = bury(&self.folder, tombstone, Some(self.term()?)).await?;
            self.memory.lock().tombstone = Some(term);
            Ok(())
        })
    }

    fn close(&self, parting: Parting) -> Boxed<'_, ()> {
        Box::pin(async move {
            let Ok(term) = self.term() else { return };
            let has_unchecked_saves = self
                .newest()
                .is_some_and(|save| save.term == term && save.number > self.memory.lock().checked);
            if has_unchecked_saves {
                // This deletes them if the session has been removed meanwhile.
                drop(self.still_owned(term).await);
            } else if parting == Parting::Blank
                && let Ok(listing) = self.folder.list().await
            {
                let claims = listing.unused_claims(term).chain([Object::claim(term)]);
                drop(self.folder.delete(claims.collect()).await);
            }
        })
    }

    fn expire(&self) -> Boxed<'_, ()> {
        Box::pin(async {
            let tombstone = self.memory.lock().tombstone;
            if let Some(term) = tombstone {
                drop(expire(&self.folder, term).await);
            }
        })
    }
}

pub async fn read(folder: &impl Folder, object: Object) -> Result<(Header, Bytes), StoreError> {
    let damaged = |flaw| StoreError::Damaged { name: folder.describe(object), flaw };
    format::decode(&folder.get(object).await?).map_err(damaged)
}
