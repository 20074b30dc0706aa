//! Where each user was last, with an index by place.

use std::collections::{BTreeSet, HashMap};

use rstar::RTree;
use rstar::primitives::GeomWithData;
use sip::body::Location;

use super::{Bounds, Shape, coordinates};
use crate::fleet::UserId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub location: Location,
    /// In metres.
    pub accuracy: Option<u32>,
    /// In milliseconds since 1970.
    pub time: i64,
}

#[derive(Debug, Default)]
pub(crate) struct Positions {
    by_user: HashMap<UserId, Position>,
    by_place: RTree<GeomWithData<[f64; 2], UserId>>,
}

impl Positions {
    pub(crate) fn of(&self, user: &UserId) -> Option<Position> {
        self.by_user.get(user).copied()
    }

    pub(crate) fn set(&mut self, user: &UserId, position: Option<Position>) {
        let before = match position {
            Some(position) => self.by_user.insert(user.clone(), position),
            None => self.by_user.remove(user),
        };
        let [old, new] =
            [before, position].map(|it| it.map(|it| GeomWithData::new(coordinates(it.location), user.clone())));
        if old != new {
            old.iter().for_each(|entry| drop(self.by_place.remove(entry)));
            new.into_iter().for_each(|entry| self.by_place.insert(entry));
        }
    }

    pub(crate) fn among(&self, bounds: Vec<Bounds>) -> impl Iterator<Item = &UserId> {
        bounds.into_iter().flat_map(|bounds| self.by_place.locate_in_envelope(bounds)).map(|entry| &entry.data)
    }

    /// However old their positions are.
    pub(crate) fn within(&self, shape: &Shape) -> BTreeSet<&UserId> {
        self.among(shape.bounds()).filter(|&user| shape.contains(self.by_user[user].location)).collect()
    }
}
