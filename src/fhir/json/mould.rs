//! Recognises objects that differ from a known one only in their strings, numbers and literals.
//!
//! The keys, punctuation and white space between those values are compared, which is much cheaper than
//! scanning them. They need no check, as the known object has passed the scanner. Each value is checked.

use std::ops::Range;

use wide::u8x16;

use super::scan::{plain_value, rest_of_string, token};

pub struct Mould(Vec<Step>);

/// Up to 16 bytes that must be there, and what follows them.
struct Step {
    bytes: u8x16,
    /// A bit for each of the bytes that count.
    mask: u32,
    length: usize,
    then: Gap,
}

#[derive(Clone, Copy, PartialEq)]
enum Gap {
    None,
    RestOfString,
    Value,
}

impl Mould {
    /// `object` has passed the scanner. No value may differ in its `fixed` parts.
    pub fn new(object: &[u8], fixed: &[Range<usize>]) -> Option<Self> {
        let (mut mould, mut taken, mut at) = (Self(Vec::with_capacity(object.len() / 16)), 0, 0);
        while let Ok(byte) = token(object, &mut at) {
            if matches!(byte, b'{' | b'}' | b'[' | b']' | b',' | b':') {
                at += 1;
                continue;
            }
            let value = at..plain_value(object, at).ok()?;
            at = value.end;
            let is_key = token(object, &mut at).ok()? == b':';
            if !is_key && !fixed.iter().any(|part| part.contains(&value.start)) {
                let (quote, gap) = if byte == b'"' { (1, Gap::RestOfString) } else { (0, Gap::Value) };
                mould.add(object.get(taken..value.start + quote)?, gap);
                taken = value.end;
            }
        }
        mould.add(object.get(taken..)?, Gap::None);
        Some(mould)
    }

    #[inline(never)]
    fn add(&mut self, mut text: &[u8], gap: Gap) {
        while !text.is_empty() {
            let part = text.split_off(..text.len().min(16)).unwrap_or_default();
            let bytes = u8x16::new(std::array::from_fn(|at| part.get(at).copied().unwrap_or_default()));
            let then = if text.is_empty() { gap } else { Gap::None };
            self.0.push(Step { bytes, mask: (1 << part.len()) - 1, length: part.len(), then });
        }
    }

    /// The length of the object with which `bytes` starts, if it is sound and of this mould. An object in the last
    /// 16 bytes may be missed.
    #[inline(never)]
    pub fn fit(&self, bytes: &[u8]) -> Option<usize> {
        let mut at = 0;
        for step in &self.0 {
            let equal = u8x16::new(*bytes.get(at..)?.first_chunk()?).simd_eq(step.bytes).to_bitmask();
            if !equal & step.mask != 0 {
                return None;
            }
            at += step.length;
            match step.then {
                Gap::None => {}
                Gap::RestOfString => rest_of_string(bytes, &mut at, &mut false).ok()?,
                Gap::Value => at = plain_value(bytes, at).ok()?,
            }
        }
        Some(at)
    }

    pub fn weight(&self) -> usize {
        self.0.capacity() * size_of::<Step>()
    }
}
