//! Access to the elements of JSON text, without building a tree.

mod compact;
mod edit;
mod mould;
pub mod scan;
pub mod strict;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub use edit::{array, edited};
pub use mould::Moulds;
use scan::{Key, Scanner, plain_value, rest_of_string, token};

use super::text::same;

pub const BOM: &[u8] = b"\xef\xbb\xbf";

pub fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(BOM).unwrap_or(bytes)
}

/// `text` as a JSON string, quotes included.
pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// An element that has no single reading, such as a key given twice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unclear;

/// A value inside text whose grammar has been checked.
#[derive(Clone, Copy)]
pub struct Json<'a> {
    document: &'a [u8],
    at: usize,
    /// The keys that the scanner noted, from this object's first one on. Empty if it noted none of its.
    index: &'a [Key],
}

impl<'a> Json<'a> {
    /// A whole document. A byte-order mark and white space may surround the value.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let document = without_bom(bytes);
        let end = Scanner::new(0).scan(document).ok()?;
        let mut at = 0;
        token(document, &mut at).ok()?;
        token(document, &mut { end }).is_err().then_some(Self { document, at, index: &[] })
    }

    /// The value with which `document` starts, and to whose end `scanner` has just come.
    pub fn scanned(document: &'a [u8], scanner: &'a Scanner) -> Self {
        Self { document, at: 0, index: scanner.index() }
    }

    /// The object with which `document` starts, and which has just fitted one of the [`Moulds`].
    pub fn moulded(document: &'a [u8]) -> Self {
        Self { document, at: 0, index: &[] }
    }

    fn rest(self) -> &'a [u8] {
        self.document.get(self.at..).unwrap_or_default()
    }

    pub fn is_object(self) -> bool {
        self.document.get(self.at) == Some(&b'{')
    }

    pub fn is_array(self) -> bool {
        self.document.get(self.at) == Some(&b'[')
    }

    pub fn is_string(self) -> bool {
        self.document.get(self.at) == Some(&b'"')
    }

    pub fn is_empty_string(self) -> bool {
        matches!(self.rest(), [b'"', b'"', ..])
    }

    pub fn is_null(self) -> bool {
        self.document.get(self.at) == Some(&b'n')
    }

    pub fn start(self) -> usize {
        self.at
    }

    /// Where the value stands in its document.
    pub fn span(self) -> std::ops::Range<usize> {
        let scanned = || Scanner::new(0).scan(self.rest()).map(|length| self.at + length);
        let end = if self.is_object() || self.is_array() { scanned() } else { plain_value(self.document, self.at) };
        self.at..end.unwrap_or(self.document.len())
    }

    /// The value's own text, byte for byte.
    pub fn raw(self) -> &'a [u8] {
        self.document.get(self.span()).unwrap_or_default()
    }

    /// The value's text with `inner`, a value inside it, replaced.
    pub fn replacing(self, inner: Self, new: &[u8]) -> Vec<u8> {
        let (outer, inner) = (self.span(), inner.span());
        let part = |range| self.document.get(range).unwrap_or_default();
        [part(outer.start..inner.start), new, part(inner.end..outer.end)].concat()
    }

    /// The text of the member that has this value, from its key on.
    pub fn member_text(self, name: Name<'a>) -> &'a [u8] {
        self.document.get(name.at..self.span().end).unwrap_or_default()
    }

    /// The content of a string.
    pub fn text(self) -> Option<Cow<'a, str>> {
        let (mut end, mut escaped) = (self.at + 1, false);
        self.is_string().then(|| rest_of_string(self.document, &mut end, &mut escaped))?.ok()?;
        Name { quoted: self.document.get(self.at..end)?, at: self.at, escaped }.text()
    }

    /// Whether this is a string with this content.
    #[inline]
    pub fn is_text(self, content: &str) -> bool {
        self.text().is_some_and(|text| same(text.as_bytes(), content.as_bytes()))
    }

    /// The member of an object with this key.
    pub fn get(self, key: &str) -> Result<Option<Self>, Unclear> {
        self.pick([key]).map(|[found]| found)
    }

    /// Like [`Self::get`], for an object that is known not to have the key twice.
    pub fn first(self, key: &str) -> Option<Self> {
        self.members().find(|(name, _)| name.is(key)).map(|(_, value)| value)
    }

    /// Several members, found in one pass.
    pub fn pick<const N: usize>(self, keys: [&str; N]) -> Result<[Option<Self>; N], Unclear> {
        let mut found = [None; N];
        self.pick_into(&keys, &mut found).map(|()| found)
    }

    fn pick_into(self, keys: &[&str], found: &mut [Option<Self>]) -> Result<(), Unclear> {
        for (name, value) in self.members() {
            if let Some((slot, _)) = found.iter_mut().zip(keys).find(|(_, key)| name.is(key))
                && slot.replace(value).is_some()
            {
                return Err(Unclear);
            }
        }
        Ok(())
    }

    /// The value of this object's key that ends before `at`. `unread` are the noted keys after that one.
    #[inline(always)]
    fn value_after(self, mut at: usize, unread: &'a [Key]) -> Self {
        let _colon = token(self.document, &mut at);
        at += 1;
        let _first = token(self.document, &mut at);
        let has_keys = self.index.first().zip(unread.first()).is_some_and(|(own, next)| next.depth > own.depth);
        Self { document: self.document, at, index: if has_keys { unread } else { &[] } }
    }

    /// The keys that the scanner noted in a value that it has scanned, in their order.
    #[inline(always)]
    pub fn noted_keys(self) -> impl Iterator<Item = NotedKey<'a>> {
        self.index.iter().map(move |key| {
            let member = self.document.get(key.start as usize - 1..).unwrap_or_default();
            let name = member.get(1..=(key.end - key.start) as usize).unwrap_or_default();
            NotedKey { depth: key.depth, escaped: key.escaped, name, member }
        })
    }

    /// The content of the member with this key, which must be a string if it is there.
    pub fn text_of(self, key: &str) -> Result<Option<Cow<'a, str>>, Unclear> {
        self.get(key)?.map(|value| value.text().ok_or(Unclear)).transpose()
    }

    /// An object's members; nothing for other values.
    pub fn members(self) -> Members<'a> {
        Members { object: self, at: self.at + 1, unread: self.index, in_value: false }
    }

    /// An array's items, or any other value alone.
    pub fn items(self) -> impl Iterator<Item = Self> {
        let mut previous: Option<Self> = None;
        std::iter::from_fn(move || {
            if !self.is_array() {
                return previous.replace(self).is_none().then_some(self);
            }
            let mut at = previous.map_or(self.at + 1, |item| item.span().end);
            if token(self.document, &mut at).ok()? == b']' {
                return None;
            }
            at += usize::from(previous.is_some());
            token(self.document, &mut at).ok()?;
            previous = Some(Self { document: self.document, at, index: &[] });
            previous
        })
    }

    /// Whether `test` holds for any value at the end of `keys`, looking through arrays on the way.
    pub fn any(self, keys: &[&str], test: &mut dyn FnMut(Self) -> Result<bool, Unclear>) -> Result<bool, Unclear> {
        let Some((key, rest)) = keys.split_first() else {
            return test(self);
        };
        if !self.is_object() {
            return if self.is_null() { Ok(false) } else { Err(Unclear) };
        }
        for item in self.get(key)?.into_iter().flat_map(Self::items) {
            if item.any(rest, test)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// A whole document whose top keys are noted, for when several of them will be looked up.
pub struct Document<'a> {
    text: &'a [u8],
    scanner: Scanner,
}

impl<'a> Document<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (text, mut scanner) = (without_bom(bytes).trim_ascii_start(), Scanner::new(2));
        let mut end = scanner.scan(text).ok()?;
        token(text, &mut end).is_err().then_some(Self { text, scanner })
    }

    pub fn root(&self) -> Json<'_> {
        Json::scanned(self.text, &self.scanner)
    }
}

pub struct NotedKey<'a> {
    /// 1 for the outermost object's.
    pub depth: u8,
    pub escaped: bool,
    /// As it was written, without its quotes.
    pub name: &'a [u8],
    /// The text from its opening quote on.
    pub member: &'a [u8],
}

/// A key as it was written.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    pub quoted: &'a [u8],
    at: usize,
    escaped: bool,
}

impl<'a> Name<'a> {
    fn inner(self) -> &'a [u8] {
        self.quoted.get(1..self.quoted.len().saturating_sub(1)).unwrap_or_default()
    }

    #[inline]
    pub fn is(self, key: &str) -> bool {
        if self.escaped { self.text().is_some_and(|text| text == key) } else { same(self.inner(), key.as_bytes()) }
    }

    pub fn text(self) -> Option<Cow<'a, str>> {
        if self.escaped {
            serde_json::from_slice::<String>(self.quoted).ok().map(Cow::Owned)
        } else {
            std::str::from_utf8(self.inner()).ok().map(Cow::Borrowed)
        }
    }
}

pub struct Members<'a> {
    object: Json<'a>,
    /// Just past the last key, or past the opening brace.
    at: usize,
    unread: &'a [Key],
    in_value: bool,
}

impl<'a> Members<'a> {
    fn next_name(&mut self) -> Option<Name<'a>> {
        let document = self.object.document;
        if !self.object.is_object() {
            return None;
        }
        let Some(first) = self.object.index.first() else {
            return self.scan_name();
        };
        loop {
            let (key, rest) = self.unread.split_first().filter(|(key, _)| key.depth >= first.depth)?;
            self.unread = rest;
            if key.depth == first.depth {
                self.at = key.end as usize + 1;
                let at = key.start as usize - 1;
                return Some(Name { quoted: document.get(at..self.at)?, at, escaped: key.escaped });
            }
        }
    }

    fn scan_name(&mut self) -> Option<Name<'a>> {
        let document = self.object.document;
        let mut start = if self.in_value { self.value().span().end } else { self.at };
        if token(document, &mut start).ok()? == b'}' {
            return None;
        }
        start += usize::from(self.in_value);
        token(document, &mut start).ok()?;
        let mut escaped = false;
        (self.at, self.in_value) = (start + 1, true);
        rest_of_string(document, &mut self.at, &mut escaped).ok()?;
        Some(Name { quoted: document.get(start..self.at)?, at: start, escaped })
    }

    /// The value of the key that was read last.
    fn value(&self) -> Json<'a> {
        self.object.value_after(self.at, self.unread)
    }
}

impl<'a> Iterator for Members<'a> {
    type Item = (Name<'a>, Json<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        self.next_name().map(|name| (name, self.value()))
    }
}
