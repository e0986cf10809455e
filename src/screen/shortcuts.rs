//! Admits a page's entries by their likeness to one that was judged in full.

use super::precedent::Precedent;
use crate::fhir::definitions::ResourceType;
use crate::fhir::json::{Json, Moulds};

/// A page that needs more of these is too varied for them to pay.
const MAX_PRECEDENTS: usize = 8;
const MAX_MOULDS: usize = 8;
/// Moulds are given up once this many more entries have missed them than have fitted.
const PATIENCE: usize = 16;
const MAX_MOULD_BYTES: usize = 16 << 10;
/// A mould is made only if about this many entries are at hand.
const MIN_ENTRIES: usize = 5;

#[derive(Default)]
pub(super) struct Shortcuts {
    precedent: Option<Precedent>,
    precedents_made: usize,
    moulds: Moulds<ResourceType>,
    fits: usize,
    misses: usize,
}

impl Shortcuts {
    pub fn set_precedent(&mut self, make: impl FnOnce() -> Option<Precedent>) {
        if self.precedents_made < MAX_PRECEDENTS {
            self.precedents_made += 1;
            self.precedent = make();
        }
    }

    /// The length and type of the entry with which `bytes` starts, if it is admitted without being scanned.
    pub fn unscanned(&mut self, bytes: &[u8]) -> Option<(usize, ResourceType)> {
        if self.misses > self.fits + PATIENCE {
            return None;
        }
        let found = self.moulds.fit(bytes);
        self.fits += usize::from(found.is_some());
        self.misses += usize::from(found.is_none() && self.moulds.count() > 0);
        found
    }

    /// The type of an entry that the precedent admits. It is the first `length` bytes of `input`.
    pub fn scanned(&mut self, entry: Json<'_>, input: &[u8], length: usize) -> Option<ResourceType> {
        let precedent = self.precedent.as_ref().filter(|precedent| precedent.covers(entry))?;
        let pays = self.moulds.count() < MAX_MOULDS && length <= MAX_MOULD_BYTES.min(input.len() / MIN_ENTRIES);
        // An entry that a chunk has cut was not tried against the moulds.
        if pays && self.moulds.fit(input).is_none() {
            self.moulds.add(input.get(..length)?, &precedent.deciding_parts(entry)?, precedent.kind);
        }
        Some(precedent.kind)
    }

    pub fn held(&self) -> usize {
        self.moulds.weight()
    }
}
