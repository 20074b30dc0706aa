//! Tables that a burst has grown give their room back as they empty.

use std::hash::Hash;

use foldhash::HashMap;

/// A table with less room is left as it is.
const SMALL: usize = 256;

/// The room to shrink to, if any. It leaves so much that shrinking and growing cannot alternate.
pub(crate) fn room_to_keep(length: usize, capacity: usize) -> Option<usize> {
    (capacity > SMALL && length < capacity / 8).then_some(2 * length)
}

pub(crate) fn remove<K: Hash + Eq, V>(map: &mut HashMap<K, V>, key: &K) -> Option<V> {
    let value = map.remove(key)?;
    room_to_keep(map.len(), map.capacity()).into_iter().for_each(|room| map.shrink_to(room));
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_that_empties_loses_its_room_and_nothing_else() {
        let mut map = HashMap::from_iter((0..100_000).zip(1..));
        assert!((0..99_990).all(|key| remove(&mut map, &key) == Some(key + 1)));
        assert!(map.len() == 10 && map.capacity() <= SMALL, "{}", map.capacity());
    }
}
