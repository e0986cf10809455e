//! Comparing and searching short texts. WASI's `memcmp` takes bytes one by one, and the standard library's
//! searchers cost more to start than these do to finish.

use wide::u8x16;

/// `one == other`.
#[inline(always)]
pub fn same(one: &[u8], other: &[u8]) -> bool {
    fn ends<const N: usize>(bytes: &[u8]) -> Option<([u8; N], [u8; N])> {
        bytes.first_chunk().copied().zip(bytes.last_chunk().copied())
    }
    let differences = |(one, other): (&[u8; 16], &[u8; 16])| u8x16::new(*one) ^ u8x16::new(*other);
    match one.len() {
        length if length != other.len() => false,
        0..4 => one.iter().zip(other).all(|(one, other)| one == other),
        4..8 => ends::<4>(one) == ends(other),
        8..16 => ends::<8>(one) == ends(other),
        16.. => {
            let last = one.last_chunk().zip(other.last_chunk()).map(differences).unwrap_or_default();
            let blocks = one.as_chunks().0.iter().zip(other.as_chunks().0);
            blocks.map(differences).fold(last, |all, each| all | each).simd_eq(u8x16::ZERO).to_bitmask() == 0xffff
        }
    }
}

/// The first byte that `test` marks. It is given several at a time.
#[inline(always)]
pub fn position(bytes: &[u8], test: impl Fn(u8x16) -> u8x16) -> Option<usize> {
    let Some(last) = bytes.len().checked_sub(16) else {
        for (at, byte) in bytes.iter().enumerate() {
            if test(u8x16::splat(*byte)).to_bitmask() != 0 {
                return Some(at);
            }
        }
        return None;
    };
    let mut at = 0;
    loop {
        let marked = test(u8x16::new(*bytes.get(at..)?.first_chunk()?)).to_bitmask();
        if marked != 0 || at == last {
            return (marked != 0).then(|| at + marked.trailing_zeros() as usize);
        }
        at = last.min(at + 16);
    }
}

/// Whether `text` has only ASCII letters and digits, `-`, `_` and `also`.
#[inline(always)]
pub fn is_word(text: &str, also: u8) -> bool {
    let is_other = |block: u8x16| {
        let is = |byte| block.simd_eq(u8x16::splat(byte));
        let within = |block: u8x16, first, last| block.max(u8x16::splat(first)).min(u8x16::splat(last)).simd_eq(block);
        !(within(block | u8x16::splat(0x20), b'a', b'z') | within(block, b'0', b'9') | is(b'-') | is(b'_') | is(also))
    };
    position(text.as_bytes(), is_other).is_none()
}

/// What stands before and after the first `separator`, which is ASCII.
#[inline(always)]
pub fn split_first(text: &str, separator: u8) -> Option<(&str, &str)> {
    around(text, position(text.as_bytes(), |block| block.simd_eq(u8x16::splat(separator)))?)
}

/// What stands before and after the last `separator`, which is ASCII.
#[inline(always)]
pub fn split_last(text: &str, separator: u8) -> Option<(&str, &str)> {
    around(text, text.bytes().rposition(|byte| byte == separator)?)
}

/// Like [`split_first`], but a text without the separator is all front.
#[inline(always)]
pub fn cut(text: &str, separator: u8) -> (&str, &str) {
    split_first(text, separator).unwrap_or((text, ""))
}

/// The parts between separators. A last separator starts no further part.
#[inline(always)]
pub fn parts(mut text: &str, separator: u8) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let part;
        (part, text) = cut(Some(text).filter(|text| !text.is_empty())?, separator);
        Some(part)
    })
}

#[inline(always)]
fn around(text: &str, at: usize) -> Option<(&str, &str)> {
    text.get(..at).zip(text.get(at + 1..))
}

/// Tells of most names that they are not in a set, by their length and last byte alone.
#[derive(Clone, Copy, Default)]
pub struct Sieve(u64);

impl Sieve {
    pub const EMPTY: Self = Self(0);

    #[inline(always)]
    pub const fn with(self, name: &[u8]) -> Self {
        let last = if let [.., last] = name { *last as usize } else { 0 };
        // With this factor, the usual headers and elements miss the sets that they are tried against.
        Self(self.0 | 1 << (name.len().wrapping_mul(30).wrapping_add(last) % 64))
    }

    #[inline(always)]
    pub fn may_hold(self, name: &[u8]) -> bool {
        self.may_share(Self::EMPTY.with(name))
    }

    #[inline(always)]
    pub fn may_share(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn texts_of_any_length_differ_by_any_one_byte() {
        for length in 0..70 {
            let text: Vec<u8> = (0..length).collect();
            assert!(same(&text, &text.clone()) && !same(&text, &[&text[..], &[0]].concat()));
            for at in 0..text.len() {
                let mut other = text.clone();
                other[at] ^= 0x80;
                assert!(!same(&text, &other), "{at} of {length}");
            }
        }
    }

    #[test]
    fn any_byte_is_found_at_any_place() {
        for (length, at) in (1..50).flat_map(|length| (0..length).map(move |at| (length, at))) {
            for other in ('\0'..='\u{ff}').filter(|other| *other != 'a') {
                let text = format!("{}{other}{}", "a".repeat(at), "a".repeat(length - at - 1));
                assert_eq!(is_word(&text, b'.'), other.is_ascii_alphanumeric() || "-_.".contains(other), "{text:?}");
                assert_eq!(split_first(&text, b'/'), text.split_once('/'));
            }
        }
    }

    #[test]
    fn splitting_agrees_with_the_standard_library() {
        for text in ["", "/", "a", "a/", "/é", "a//é/", "a/b/c", "//"] {
            assert_eq!(
                (split_first(text, b'/'), split_last(text, b'/')),
                (text.split_once('/'), text.rsplit_once('/'))
            );
            assert!(parts(text, b'/').eq(text.split_terminator('/')), "{text}");
        }
    }
}
