//! The fleet's maps. They are cheap to copy, so the service can have temporary groups in a fleet of its own.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, Index};
use std::sync::Arc;

use super::{Group, GroupId};

/// It is copied when it is changed while shared.
#[derive(Clone, Debug, PartialEq)]
pub struct Map<K, V>(Arc<BTreeMap<K, V>>);

impl<K, V> Map<K, V> {
    pub(crate) fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K, V> Deref for Map<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<K: Clone, V: Clone> DerefMut for Map<K, V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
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
