//! The ABI's form of a header map: a count, the sizes of each name and value, and then the names and values,
//! each ended by a zero byte. Numbers have four bytes, the lowest first.

#[derive(Default)]
pub struct Pairs(pub(crate) Vec<u8>);

impl Pairs {
    pub fn of(pairs: &[(&str, &str)]) -> Self {
        let texts = || pairs.iter().flat_map(|(name, value)| [name, value]);
        let mut bytes = Vec::with_capacity(4 + texts().map(|text| text.len() + 5).sum::<usize>());
        for number in std::iter::once(pairs.len()).chain(texts().map(|text| text.len())) {
            bytes.extend((number as u32).to_le_bytes());
        }
        for text in texts() {
            bytes.extend_from_slice(text.as_bytes());
            bytes.push(0);
        }
        Self(bytes)
    }

    #[inline(always)]
    pub fn iter(&self) -> PairIter<'_> {
        let parts = || {
            let (count, rest) = self.0.split_first_chunk()?;
            rest.split_at_checked((u32::from_le_bytes(*count) as usize).checked_mul(8)?)
        };
        let (sizes, texts) = parts().unwrap_or_default();
        PairIter { sizes, texts }
    }
}

/// Names with their values.
#[derive(Default)]
pub struct PairIter<'a> {
    sizes: &'a [u8],
    texts: &'a [u8],
}

impl<'a> PairIter<'a> {
    #[inline(always)]
    fn text(&mut self, size: u32) -> Option<&'a [u8]> {
        let (text, [_, rest @ ..]) = self.texts.split_at_checked(size as usize)? else {
            return None;
        };
        self.texts = rest;
        Some(text)
    }
}

impl<'a> Iterator for PairIter<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (sizes, rest) = self.sizes.split_first_chunk()?;
        let sizes = u64::from_le_bytes(*sizes);
        self.sizes = rest;
        Some((self.text(sizes as u32)?, self.text((sizes >> 32) as u32)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: &[u8] = b"\x02\0\0\0\x01\0\0\0\0\0\0\0\x02\0\0\0\x03\0\0\0a\0\0bc\0d\0e\0";

    #[test]
    fn pairs_are_written_and_read_in_the_abis_form() {
        let pairs = Pairs::of(&[("a", ""), ("bc", "d\0e")]);
        assert_eq!(pairs.0, BYTES);
        assert!(pairs.iter().eq([(&b"a"[..], &b""[..]), (b"bc", b"d\0e")]));
    }

    #[test]
    fn damaged_bytes_give_only_the_whole_pairs() {
        for end in 0..BYTES.len() {
            assert_eq!(Pairs(BYTES[..end].to_vec()).iter().count(), usize::from(end >= 23));
        }
        assert_eq!(Pairs(vec![0xff; 64]).iter().count(), 0);
    }
}
