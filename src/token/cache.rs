//! A cache of tokens, bounded in bytes. Entries live in two generations: when the young one is full, the
//! old one is dropped, and whatever was used since the last turn survives.

use std::hash::{BuildHasher, Hasher};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::fhir::text::same;

const ENTRY_OVERHEAD: usize = 128;
/// A token ends in its signature or is random, so its end, with a tenant's name, is all that needs
/// hashing. Keys that a stranger can choose must be digests.
const HASHED_BYTES: usize = 96;

pub struct Cache<T> {
    young: HashTable<Slot<T>>,
    old: HashTable<Slot<T>>,
    young_bytes: usize,
    generation_bytes: usize,
    hasher: RandomState,
}

struct Slot<T> {
    hash: u64,
    key: Box<[u8]>,
    value: T,
    bytes: usize,
}

impl<T: Clone> Cache<T> {
    pub fn new(bytes: usize) -> Self {
        let (young, old, hasher) = (HashTable::new(), HashTable::new(), RandomState::default());
        Self { young, old, young_bytes: 0, generation_bytes: bytes / 2, hasher }
    }

    #[inline(always)]
    pub fn get(&mut self, key: &[u8]) -> Option<T> {
        let hash = self.hash(key);
        for slot in self.young.iter_hash(hash) {
            if same(&slot.key, key) {
                return Some(slot.value.clone());
            }
        }
        self.renew(hash, key)
    }

    #[inline(never)]
    fn renew(&mut self, hash: u64, key: &[u8]) -> Option<T> {
        let (slot, _) = self.old.find_entry(hash, |slot| same(&slot.key, key)).ok()?.remove();
        let value = slot.value.clone();
        self.store(slot);
        Some(value)
    }

    /// `weight` is the memory that `value` holds.
    pub fn insert(&mut self, key: &[u8], value: T, weight: usize) {
        let (hash, bytes) = (self.hash(key), key.len() + weight + ENTRY_OVERHEAD);
        if let Ok(stale) = self.young.find_entry(hash, |slot| same(&slot.key, key)) {
            self.young_bytes -= stale.remove().0.bytes;
        }
        if bytes <= self.generation_bytes {
            self.store(Slot { hash, key: key.into(), value, bytes });
        }
    }

    #[inline(always)]
    fn hash(&self, key: &[u8]) -> u64 {
        let Some(end) = key.last_chunk::<HASHED_BYTES>() else {
            return self.hasher.hash_one(key);
        };
        let mut hasher = self.hasher.build_hasher();
        end.as_chunks().0.iter().for_each(|block| hasher.write_u128(u128::from_le_bytes(*block)));
        hasher.finish()
    }

    fn store(&mut self, slot: Slot<T>) {
        if self.young_bytes + slot.bytes > self.generation_bytes {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            self.young_bytes = 0;
        }
        self.young_bytes += slot.bytes;
        self.young.insert_unique(slot.hash, slot, |slot| slot.hash);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_holds_and_entries_in_use_stay() {
        let mut cache = Cache::new(100_000);
        cache.insert(b"busy", 0, 800);
        for number in 0..100_000 {
            cache.insert(number.to_string().as_bytes(), number, 800);
            assert_eq!(cache.get(b"busy"), Some(0));
        }
        assert!(cache.young.iter().chain(&cache.old).map(|slot| slot.bytes).sum::<usize>() <= 100_000);
        assert_eq!((cache.get(b"1"), cache.get(b"99999")), (None, Some(99_999)));
        cache.insert(b"huge", 1, 60_000);
        assert_eq!(cache.get(b"huge"), None);
    }

    #[test]
    fn the_whole_key_must_match() {
        let mut cache = Cache::new(100_000);
        cache.insert(&[7; 99], 1, 0);
        for at in 0..99 {
            let mut other = [7; 99];
            other[at] = 8;
            assert_eq!(cache.get(&other), None);
        }
        assert_eq!(cache.get(&[7; 99]), Some(1));
    }
}
