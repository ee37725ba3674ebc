//! Ids, and the tables that they index.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use slab::Slab;

pub(super) trait Id: Copy {
    fn from_index(index: usize) -> Self;
    fn index(self) -> usize;
}

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(u32);

        impl Id for $name {
            fn from_index(index: usize) -> Self {
                Self(index as u32)
            }

            fn index(self) -> usize {
                self.0 as usize
            }
        }
    };
}

id! {
    /// A server in one pool. The id may be given out again after the server is removed.
    ServerId
}

id! {
    /// A session in one pool. The id may be given out again after the session is removed.
    SessionId
}

/// Owns the rows and gives out their ids.
pub(super) struct Table<I, T>(Slab<T>, PhantomData<I>);

impl<I, T> Default for Table<I, T> {
    fn default() -> Self {
        Self(Slab::new(), PhantomData)
    }
}

impl<I: Id, T> Table<I, T> {
    pub fn insert(&mut self, row: T) -> I {
        I::from_index(self.0.insert(row))
    }

    pub fn remove(&mut self, id: I) -> T {
        self.0.remove(id.index())
    }

    pub fn get(&self, id: I) -> Option<&T> {
        self.0.get(id.index())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (I, &T)> + Clone {
        self.0.iter().map(|(index, row)| (I::from_index(index), row))
    }

    pub fn ids(&self) -> impl Iterator<Item = I> + Clone {
        self.iter().map(|(id, _)| id)
    }
}

impl<I: Id, T> Index<I> for Table<I, T> {
    type Output = T;
    fn index(&self, id: I) -> &T {
        &self.0[id.index()]
    }
}

impl<I: Id, T> IndexMut<I> for Table<I, T> {
    fn index_mut(&mut self, id: I) -> &mut T {
        &mut self.0[id.index()]
    }
}

/// One more value for each row of a [`Table`], which starts as the default.
pub(super) struct Column<I, T>(Vec<T>, PhantomData<I>);

impl<I, T> Default for Column<I, T> {
    fn default() -> Self {
        Self(Vec::new(), PhantomData)
    }
}

impl<I: Id, T: Default> Column<I, T> {
    pub fn at(&mut self, id: I) -> &mut T {
        if self.0.len() <= id.index() {
            self.0.resize_with(id.index() + 1, T::default);
        }
        &mut self.0[id.index()]
    }

    pub fn get(&self, id: I) -> Option<&T> {
        self.0.get(id.index())
    }

    pub fn take(&mut self, id: I) -> T {
        self.0.get_mut(id.index()).map(std::mem::take).unwrap_or_default()
    }
}
