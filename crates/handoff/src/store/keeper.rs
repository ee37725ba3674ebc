//! The rules by which a session's owners, of whom any may be paused for any time, share its folder.
//!
//! A new owner writes its claim and then lists the folder. An owner writes a save and then lists
//! the folder. So of a save and a later owner's claim, at least one is seen by the other's writer:
//! either the new owner reads the save, or the old one learns that it is deposed and tells no
//! client that anything was saved. No name is written twice, so a late write replaces nothing.

use bytes::Bytes;

use super::StoreError;
use super::format::{self, Header};
use super::layout::{Kind, Listing, Object, Term};
use crate::wire::{Basis, Fence};

const CLAIM_TRIES: usize = 32;

/// One session's folder. Any request may fail, and may take effect all the same, at any later time.
pub(super) trait Folder {
    fn list(&self) -> impl Future<Output = Result<Listing, StoreError>> + Send;
    /// False if there is such an object already.
    fn create(
        &self,
        object: Object,
        pieces: &[Bytes],
    ) -> impl Future<Output = Result<bool, StoreError>> + Send;
    fn get(&self, object: Object) -> impl Future<Output = Result<Bytes, StoreError>> + Send;
    fn delete(&self, object: Object) -> impl Future<Output = Result<(), StoreError>> + Send;
    /// What people know the object by.
    fn describe(&self, object: Object) -> String;
}

pub(super) struct Loaded {
    pub save: Option<(Header, Bytes)>,
    /// No earlier owner is known to have had more than that.
    pub complete: bool,
}

pub(super) struct Keeper<F> {
    pub folder: F,

    realm: u32,
    generation: u32,
    attempts: u32,
    claim: Option<Term>,
    /// The last term that the state in memory is known to have everything from.
    basis: Option<Basis>,
    written: u64,
    /// The newest save, and the digest of the state in it.
    saved: Option<(String, Object)>,
    marked: bool,
    #[cfg(test)]
    pub ignores_the_fence: bool,
}

impl<F: Folder> Keeper<F> {
    pub fn new(folder: F, realm: u32, basis: Option<Basis>) -> Self {
        Self {
            folder,
            attempts: 0,
            realm,
            generation: basis.map_or(0, |basis| basis.generation),
            claim: None,
            basis,
            written: 0,
            saved: None,
            marked: false,
            #[cfg(test)]
            ignores_the_fence: false,
        }
    }

    pub fn basis(&self) -> Basis {
        self.basis.unwrap_or_default()
    }

    /// Takes the session over, and reads its newest save.
    pub async fn load(&mut self, fence: Fence) -> Result<Loaded, StoreError> {
        let (term, listing) = self.write_claim(fence).await?;
        let newest = listing.saves().next();
        let save = match newest {
            Some(object) => Some(read(&self.folder, object).await?),
            None => None,
        };
        let had_an_owner = listing.claims().any(|claim| claim.fence != term.fence);
        let complete = had_an_owner && !listing.has_changed_since(newest);
        // An owner in between could yet write a save that outranks this one, and lacks some of it.
        let is_last_word = !listing
            .claims()
            .any(|claim| Some(claim) > newest.map(|save| save.term) && claim != term);
        self.saved = save
            .as_ref()
            .filter(|_| complete && is_last_word)
            .map(|(_, state)| format::sha256(&[state]))
            .zip(newest);
        (self.claim, self.basis) = (Some(term), Some(term.basis()));
        Ok(Loaded { save, complete })
    }

    /// Once this succeeds, every later owner will have `state` or a later one. Returns what to delete.
    pub async fn save(
        &mut self,
        fence: Fence,
        header: &Header,
        state: Bytes,
    ) -> Result<Vec<Object>, StoreError> {
        let term = self.term(fence).await?;
        let digest = format::sha256(&[&state]);
        let mut saved =
            self.saved.take().filter(|(saved, _)| *saved == digest).map(|(_, object)| object);
        loop {
            let object = match saved.take() {
                Some(object) => object,
                None => {
                    // The name is this attempt's alone, so an object that is there is this one.
                    let object = self.next(term, Kind::Save);
                    self.folder.create(object, &format::encode(header, state.clone())).await?;
                    object
                }
            };
            let listing = self.still_owned(term).await?;
            // If the state is the one that was loaded, its writer may have added a later one since.
            if object.term == term || listing.saves().next() == Some(object) {
                (self.saved, self.marked) = (Some((digest, object)), false);
                return Ok(listing.obsolete(term));
            }
        }
    }

    /// Lets a later owner know that the newest save is not all that there was.
    pub async fn mark_changed(&mut self, fence: Fence) -> Result<(), StoreError> {
        if !self.marked {
            let term = self.term(fence).await?;
            let object = self.next(term, Kind::Changed);
            self.folder.create(object, &[]).await?;
            self.marked = true;
        }
        Ok(())
    }

    /// Removes the session from the store.
    pub async fn erase(&mut self, fence: Fence) -> Result<(), StoreError> {
        let term = self.term(fence).await?;
        let listing = self.folder.list().await?;
        // With no claim at all, an earlier attempt has got that far.
        if listing.claims().next_back().is_some_and(|last| last != term) {
            return Err(StoreError::Outranked);
        }
        for object in listing.in_order_of_removal().into_iter().filter(|it| it.term <= term) {
            self.folder.delete(object).await?;
        }
        Ok(())
    }

    /// The term for a state that is in memory, claimed now if need be.
    async fn term(&mut self, fence: Fence) -> Result<Term, StoreError> {
        if let Some(term) = self.claim.filter(|term| term.fence == fence) {
            return Ok(term);
        }
        let (term, listing) = self.write_claim(fence).await?;
        if self.basis.is_some_and(|basis| listing.is_ahead_of(basis)) && self.heeds_the_fence() {
            return Err(StoreError::Behind);
        }
        (self.claim, self.basis, self.marked) = (Some(term), Some(term.basis()), false);
        self.saved = None;
        Ok(term)
    }

    async fn write_claim(&mut self, fence: Fence) -> Result<(Term, Listing), StoreError> {
        for _ in 0..CLAIM_TRIES {
            let term = Term {
                generation: self.generation,
                fence,
                realm: self.realm,
                attempt: self.attempts,
            };
            self.attempts += 1;
            if !self.folder.create(Object::claim(term), &[]).await? {
                continue;
            }
            let listing = self.folder.list().await?;
            let last = listing.claims().next_back();
            self.generation = match last {
                Some(last) if last == term || !self.heeds_the_fence() => {
                    return Ok((term, listing));
                }
                Some(last) if last > term && last.realm != term.realm => {
                    last.generation.saturating_add(1)
                }
                Some(last) if last > term && last.fence <= fence => last.generation,
                _ => return Err(StoreError::Outranked),
            };
            self.attempts = self
                .attempts
                .max(last.filter(|last| last.fence == fence).map_or(0, |last| last.attempt + 1));
        }
        Err(StoreError::Unavailable("other claims keep getting in the way".to_owned()))
    }

    /// A claim that has gone was removed by a later owner, who may have removed its own since.
    async fn still_owned(&self, term: Term) -> Result<Listing, StoreError> {
        let listing = self.folder.list().await?;
        let is_last = listing.claims().next_back() == Some(term);
        match is_last || !self.heeds_the_fence() {
            true => Ok(listing),
            false => Err(StoreError::Outranked),
        }
    }

    fn next(&mut self, term: Term, kind: Kind) -> Object {
        self.written += 1;
        Object { term, number: self.written, kind }
    }

    fn heeds_the_fence(&self) -> bool {
        #[cfg(test)]
        return !self.ignores_the_fence;
        #[cfg(not(test))]
        true
    }
}

pub(super) async fn read(
    folder: &impl Folder,
    object: Object,
) -> Result<(Header, Bytes), StoreError> {
    let damaged = |flaw| StoreError::Damaged { name: folder.describe(object), flaw };
    format::decode(&folder.get(object).await?).map_err(damaged)
}
