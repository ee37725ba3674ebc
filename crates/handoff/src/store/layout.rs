//! The objects in one session's folder, whose names say who wrote them and in which order.

use std::fmt;

use crate::wire::{Basis, Fence};

/// One owner's time with a session. Later terms sort higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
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
pub enum Kind {
    /// Begins a term. A save counts only while the claim of its term is there.
    Claim,
    /// Says that the state has changed since the save before.
    Changed,
    Save,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Object {
    pub term: Term,
    pub number: u64,
    pub kind: Kind,
}

impl Object {
    pub fn claim(term: Term) -> Self {
        Self { term, number: 0, kind: Kind::Claim }
    }

    /// Says that the pool of this realm has lost the folder to another. It is a claim at a fence
    /// that no owner has, so it sorts below all real ones.
    pub fn displaced(realm: u32) -> Self {
        Self::claim(Term { generation: 0, fence: Fence(0), realm, attempt: 0 })
    }

    /// The save of a term that has no owner: a tombstone, or a state that was put in by a command.
    /// Owners number theirs from 1.
    pub fn imposed(term: Term) -> Self {
        Self { term, number: 0, kind: Kind::Save }
    }

    pub fn is_imposed(self) -> bool {
        self == Self::imposed(self.term)
    }

    pub fn is_displacement(self) -> bool {
        self == Self::displaced(self.term.realm)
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
        // Another spelling of the same numbers could be listed, but neither read nor deleted.
        Some(Self { term, number: number.parse().ok()?, kind })
            .filter(|object| object.to_string() == name)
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
pub struct Listing(Vec<Object>);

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

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Object> {
        self.0.iter().copied()
    }

    pub fn claims(&self) -> impl DoubleEndedIterator<Item = Term> {
        let is_claim = |object: &Object| object.kind == Kind::Claim && !object.is_displacement();
        self.iter().filter(is_claim).map(|object| object.term)
    }

    /// The claims before `term` that have no save and no marker.
    pub fn unused_claims(&self, term: Term) -> impl Iterator<Item = Object> {
        let is_used = |claim| self.iter().any(|it| it.term == claim && it.kind != Kind::Claim);
        self.claims().filter(move |&claim| claim < term && !is_used(claim)).map(Object::claim)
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
        // An imposed save may lie below the fence of an owner that never reached the store.
        let is_unheard_of = |save: Object| {
            let Term { generation, fence, attempt, .. } = save.term;
            let last = basis.last_claim().map(|claim| (basis.generation, claim));
            save.is_imposed() && last.is_some_and(|last| (generation, (fence, attempt)) > last)
        };
        let claim = basis.claim.unwrap_or((u32::MAX, u32::MAX));
        let is_later = |term: Term| {
            (term.generation, term.fence, (term.realm, term.attempt))
                > (basis.generation, basis.fence, claim)
        };
        self.saves()
            .next()
            .is_some_and(|newest| has_gone || is_later(newest.term) || is_unheard_of(newest))
    }

    /// The markers that sort above `save`.
    pub fn markers_since(&self, save: Option<Object>) -> impl Iterator<Item = Object> {
        self.iter().filter(move |object| object.kind == Kind::Changed && Some(*object) > save)
    }

    /// What the owner of `term` has no use for, once the newest save has all that earlier owners had.
    pub fn obsolete(&self, term: Term, marker: Option<Object>) -> Vec<Object> {
        let kept: Vec<_> = self.saves().take(SAVES_KEPT).collect();
        let is_needed = |object: &Object| match object.kind {
            Kind::Claim if object.is_displacement() => true,
            Kind::Claim => object.term == term || kept.iter().any(|save| save.term == object.term),
            Kind::Save => kept.contains(object),
            Kind::Changed => Some(*object) == marker,
        };
        self.iter().filter(|object| !is_needed(object)).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn no_input_makes_a_name_panic_or_read_back_as_another() {
        let factor = std::env::var("SOJOURN_FUZZ").map_or(1, |factor| factor.parse().unwrap());
        let (mut random, mut accepted) = (StdRng::seed_from_u64(1), 0);
        for _ in 0..5_000 * factor {
            let mut name = b"0001-00000000000000004096-0a1b2c3d-0002-000000000007.changed".to_vec();
            for _ in 0..random.random_range(1..4) {
                let at = random.random_range(0..name.len());
                let byte = b"0199f-+. \xff"[random.random_range(0..10)];
                match random.random_range(0..3) {
                    0 => name[at] = byte,
                    1 => name.insert(at, byte),
                    _ => drop(name.remove(at)),
                }
            }
            let name = String::from_utf8_lossy(&name);
            if let Some(object) = Object::parse(&name) {
                assert_eq!(object.to_string(), name);
                accepted += 1;
            }
        }
        assert!(accepted > 100, "{accepted}");
    }
}
