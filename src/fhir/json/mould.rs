//! Recognises objects that differ from a known one only in their strings, numbers and literals.
//!
//! The keys, punctuation and white space between those values are compared, which is much cheaper than
//! scanning them. They need no check, as the known object has passed the scanner. Each value is checked.

use std::ops::Range;

use wide::u8x16;

use super::scan::{plain_value, rest_of_string, specials, token};

const BLOCK: usize = 32;

/// The known objects, each with a label. They form a tree, so what they have in common is compared once.
pub struct Moulds<Label> {
    steps: Vec<Step>,
    labels: Vec<Label>,
}

/// Up to a block of bytes that must be there, and what follows them.
struct Step {
    bytes: [u8x16; 2],
    length: u32,
    /// Where objects go on that have other bytes here, or 0 if none has.
    otherwise: usize,
    then: Then,
}

#[derive(Clone, Copy, PartialEq)]
enum Then {
    NextStep,
    RestOfString,
    Value,
    End { label: u8 },
}

impl<Label> Default for Moulds<Label> {
    fn default() -> Self {
        Self { steps: Vec::new(), labels: Vec::new() }
    }
}

impl<Label: Copy> Moulds<Label> {
    pub fn count(&self) -> usize {
        self.labels.len()
    }

    /// `object` has passed the scanner. No value may differ in its `fixed` parts.
    #[inline(never)]
    pub fn add(&mut self, object: &[u8], fixed: &[Range<usize>], label: Label) -> Option<()> {
        let mut steps = Vec::with_capacity(object.len() / 16);
        let (mut taken, mut at) = (0, 0);
        while let Ok(byte) = token(object, &mut at) {
            if matches!(byte, b'{' | b'}' | b'[' | b']' | b',' | b':') {
                at += 1;
                continue;
            }
            let value = at..plain_value(object, at).ok()?;
            at = value.end;
            let is_key = token(object, &mut at).ok()? == b':';
            if !is_key && !fixed.iter().any(|part| part.contains(&value.start)) {
                let (quote, then) = if byte == b'"' { (1, Then::RestOfString) } else { (0, Then::Value) };
                Step::spell(object.get(taken..value.start + quote)?, then, &mut steps);
                taken = value.end;
            }
        }
        Step::spell(object.get(taken..)?, Then::End { label: self.labels.len().try_into().ok()? }, &mut steps);
        self.labels.push(label);
        self.graft(steps)
    }

    /// Follows the tree as far as it has these steps, and adds the rest there.
    fn graft(&mut self, mut steps: Vec<Step>) -> Option<()> {
        let (mut place, mut shared, end) = (0, 0, self.steps.len());
        if end == 0 {
            self.steps = steps;
            return Some(());
        }
        loop {
            let (old, new) = (self.steps.get_mut(place)?, steps.get(shared)?);
            if (old.length, old.then, old.bytes) == (new.length, new.then, new.bytes) {
                (place, shared) = (place + 1, shared + 1);
            } else if old.otherwise != 0 {
                place = old.otherwise;
            } else {
                old.otherwise = end;
                self.steps.extend(steps.drain(shared..));
                return Some(());
            }
        }
    }

    /// The length and label of the object with which `bytes` starts, if it is sound and fits a mould. An object
    /// that reaches into the last block may be missed.
    #[inline(never)]
    pub fn fit(&self, bytes: &[u8]) -> Option<(usize, Label)> {
        let (mut at, mut steps) = (0, self.steps.iter());
        loop {
            let (step, [low, high]) = (steps.next()?, halves(bytes, at)?);
            let equal = u8x16::new(*low).simd_eq(step.bytes[0]).to_bitmask()
                | u8x16::new(*high).simd_eq(step.bytes[1]).to_bitmask() << 16;
            if equal.trailing_ones() < step.length {
                steps = self.steps.get(step.otherwise..).filter(|_| step.otherwise != 0)?.iter();
                continue;
            }
            at += step.length as usize;
            match step.then {
                Then::RestOfString => at = end_of_string(bytes, at)?,
                Then::NextStep => {}
                Then::Value => at = end_of_value(bytes, at)?,
                Then::End { label } => return Some((at, *self.labels.get(usize::from(label))?)),
            }
        }
    }

    pub fn weight(&self) -> usize {
        self.steps.capacity() * size_of::<Step>()
    }
}

impl Step {
    #[inline(never)]
    fn spell(mut text: &[u8], then: Then, steps: &mut Vec<Self>) {
        while !text.is_empty() {
            let part = text.split_off(..text.len().min(BLOCK)).unwrap_or_default();
            let mut bytes = [[0; 16]; 2];
            bytes.as_flattened_mut().iter_mut().zip(part).for_each(|(own, byte)| *own = *byte);
            let then = if text.is_empty() { then } else { Then::NextStep };
            steps.push(Self { bytes: bytes.map(u8x16::new), length: part.len() as u32, otherwise: 0, then });
        }
    }
}

#[inline(always)]
fn halves(bytes: &[u8], at: usize) -> Option<&[[u8; 16]; 2]> {
    bytes.get(at..)?.first_chunk::<BLOCK>()?.as_chunks().0.first_chunk()
}

/// As [`rest_of_string`], but a whole block at a time while there is no escape.
#[inline(always)]
fn end_of_string(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        let [low, high] = halves(bytes, at)?;
        let special = specials(low) | specials(high) << 16;
        if special != 0 {
            at += special.trailing_zeros() as usize;
            return if *bytes.get(at)? == b'"' { Some(at + 1) } else { end_of_escaped(bytes, at) };
        }
        at += BLOCK;
    }
}

#[inline(never)]
#[cold]
fn end_of_escaped(bytes: &[u8], mut at: usize) -> Option<usize> {
    rest_of_string(bytes, &mut at, &mut false).ok().map(|()| at)
}

#[inline(never)]
fn end_of_value(bytes: &[u8], at: usize) -> Option<usize> {
    plain_value(bytes, at).ok()
}
