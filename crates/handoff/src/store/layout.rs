//! The objects in one session's folder, whose names say who wrote them and in which order.

use std::fmt;

use crate::wire::{Basis, Fence};

/// One owner's time with a session. Later terms sort higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Term {
    /// Raised when a pool of the same name in another cluster, whose fences start anew, takes over.
    pub generation: u32,
    pub fence: Fence,
    /// From the pool's UID. Only fences of the same realm can be compared.
    pub realm: u32,
    /// A claim that got no answer may land at any time, even after it was removed, so nothing is
    /// ever saved under it. The next attempt has another number.
    pub attempt: u32,
}

impl Term {
    pub fn basis(self) -> Basis {
        Basis {
            generation: self.generation,
            fence: self.fence,
            claim: Some((self.realm, self.attempt)),
            earlier: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// Begins a term. A save counts only while the claim of its term is there.
    Claim,
    /// Says that the state has changed since the save before.
    Changed,
    Save,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Object {
    pub term: Term,
    pub number: u64,
    pub kind: Kind,
}

impl Object {
    pub fn claim(term: Term) -> Self {
        Self { term, number: 0, kind: Kind::Claim }
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (stem, kind) = name.split_once('.')?;
        let [generation, fence, realm, attempt, number] = stem.split('-').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let kind = match kind {
            "claim" => Kind::Claim,
            "changed" => Kind::Changed,
            "save" => Kind::Save,
            _ => return None,
        };
        let term = Term {
            generation: generation.parse().ok()?,
            fence: Fence(fence.parse().ok()?),
            realm: u32::from_str_radix(realm, 16).ok()?,
            attempt: attempt.parse().ok()?,
        };
        Some(Self { term, number: number.parse().ok()?, kind })
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { term: Term { generation, fence, realm, attempt }, number, kind } = self;
        let kind = match kind {
            Kind::Claim => "claim",
            Kind::Changed => "changed",
            Kind::Save => "save",
        };
        write!(f, "{generation:04}-{fence:020}-{realm:08x}-{attempt:04}-{number:012}.{kind}")
    }
}

/// A folder's objects, in order.
pub(super) struct Listing(Vec<Object>);

/// The newest, and one to fall back on by hand.
const SAVES_KEPT: usize = 2;

impl Listing {
    pub fn new(mut objects: Vec<Object>) -> Self {
        objects.sort_unstable();
        Self(objects)
    }

    pub fn has(&self, object: Object) -> bool {
        self.0.binary_search(&object).is_ok()
    }

    pub fn claims(&self) -> impl DoubleEndedIterator<Item = Term> {
        self.0.iter().filter(|object| object.kind == Kind::Claim).map(|object| object.term)
    }

    /// Newest first.
    pub fn saves(&self) -> impl Iterator<Item = Object> {
        let counts = |save: &Object| save.kind == Kind::Save && self.has(Object::claim(save.term));
        self.0.iter().rev().copied().filter(counts)
    }

    /// Whether there is a save that a state with this basis may not have all of. If the claim of
    /// that basis has gone, then so may the saves that it knew, and any that is here is another's.
    pub fn is_ahead_of(&self, basis: Basis) -> bool {
        let has_gone = basis.claim.is_some() && !self.claims().any(|claim| claim.basis() == basis);
        let claim = basis.claim.unwrap_or((u32::MAX, u32::MAX));
        let is_later = |term: Term| {
            (term.generation, term.fence, (term.realm, term.attempt))
                > (basis.generation, basis.fence, claim)
        };
        self.saves().next().is_some_and(|newest| has_gone || is_later(newest.term))
    }

    pub fn has_changed_since(&self, save: Option<Object>) -> bool {
        self.0.iter().any(|object| object.kind == Kind::Changed && Some(*object) > save)
    }

    /// What the owner of `term` has no use for, once the newest save has all that it knows.
    pub fn obsolete(&self, term: Term) -> Vec<Object> {
        let kept: Vec<_> = self.saves().take(SAVES_KEPT).collect();
        let is_needed = |object: &Object| match object.kind {
            Kind::Claim => object.term == term || kept.iter().any(|save| save.term == object.term),
            Kind::Save => kept.contains(object),
            Kind::Changed => false,
        };
        self.0.iter().copied().filter(|object| !is_needed(object)).collect()
    }

    /// Everything, in an order in which no older save is ever the newest that counts.
    pub fn in_order_of_removal(mut self) -> Vec<Object> {
        self.0.sort_by_key(|object| object.kind != Kind::Claim);
        self.0
    }
}
