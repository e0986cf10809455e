//! Finds a name's place in a fixed list. Nobody can add to the list, so a few of a name's bytes are hash enough.

use hashbrown::HashTable;

use crate::fhir::text::same;

#[derive(Default)]
pub(super) struct Index(HashTable<(&'static str, usize)>);

impl Index {
    pub fn new(names: impl Iterator<Item = &'static str>) -> Self {
        let mut table = HashTable::new();
        for (at, name) in names.enumerate() {
            table.insert_unique(hash(name), (name, at), |(name, _)| hash(name));
        }
        Self(table)
    }

    #[inline(always)]
    pub fn place(&self, name: &str) -> Option<usize> {
        for (own, at) in self.0.iter_hash(hash(name)) {
            if same(own.as_bytes(), name.as_bytes()) {
                return Some(*at);
            }
        }
        None
    }
}

#[inline]
fn hash(name: &str) -> u64 {
    let byte = |at: usize| name.as_bytes().get(at).copied().unwrap_or_default();
    let sample =
        u32::from_le_bytes([name.len() as u8, byte(0), byte(name.len() / 2), byte(name.len().wrapping_sub(1))]);
    u64::from(sample).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
}
