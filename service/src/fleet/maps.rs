//! The fleet's maps. They are cheap to copy, so the service can have temporary groups in a fleet of its own.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, Index};
use std::sync::Arc;

use super::{Group, GroupId, User, UserId};

/// It is copied when it is changed while shared.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CopyOnWrite<T>(Arc<T>);

pub type Map<K, V> = CopyOnWrite<BTreeMap<K, V>>;
/// In the order of their IDs. They are hashed too, since each request looks its user up several times.
pub type Users = CopyOnWrite<indexmap::IndexMap<UserId, User, foldhash::fast::RandomState>>;

impl<T> CopyOnWrite<T> {
    pub(crate) fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T> Deref for CopyOnWrite<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Clone> DerefMut for CopyOnWrite<T> {
    fn deref_mut(&mut self) -> &mut T {
        Arc::make_mut(&mut self.0)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Groups {
    /// Those of the fleet's entries.
    pub fixed: Map<GroupId, Group>,
    pub(crate) temporary: BTreeMap<GroupId, Arc<Group>>,
}

impl Groups {
    pub fn get_key_value<Q: Ord + ?Sized>(&self, id: &Q) -> Option<(&GroupId, &Group)>
    where
        GroupId: Borrow<Q>,
    {
        self.fixed.get_key_value(id).or_else(|| self.temporary.get_key_value(id).map(|(id, group)| (id, &**group)))
    }

    pub fn get<Q: Ord + ?Sized>(&self, id: &Q) -> Option<&Group>
    where
        GroupId: Borrow<Q>,
    {
        self.get_key_value(id).map(|(_, group)| group)
    }

    pub fn contains_key<Q: Ord + ?Sized>(&self, id: &Q) -> bool
    where
        GroupId: Borrow<Q>,
    {
        self.get(id).is_some()
    }

    /// The temporary ones come last.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&GroupId, &Group)> {
        self.fixed.iter().chain(self.temporary.iter().map(|(id, group)| (id, &**group)))
    }
}

impl<Q: Ord + ?Sized> Index<&Q> for Groups
where
    GroupId: Borrow<Q>,
{
    type Output = Group;

    fn index(&self, id: &Q) -> &Group {
        self.get(id).expect("the fleet has every group that is named")
    }
}
