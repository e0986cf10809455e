//! Reads a Bundle as it arrives, one member or entry at a time.

use std::ops::Range;
use std::rc::Rc;

use super::draft::Draft;
use super::envelope::Envelope;
use super::{Cleared, Fault, Page, batch, page};
use crate::fhir::json::scan::{Scanner, Stop, token};
use crate::fhir::json::{BOM, Json};
use crate::scope::Grant;

/// Deep enough for an entry's members and those of its resource.
const INDEX_DEPTH: usize = 2;

pub(super) enum Entries {
    Page(Box<page::Judge>),
    Batch(batch::Judge),
}

pub(super) struct Stream {
    next: Next,
    /// The start of a value that is not whole yet.
    pending: Vec<u8>,
    scanner: Scanner,
    key: String,
    envelope: Envelope,
    entries: Entries,
    entries_ended: bool,
    limit: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Next {
    Start,
    OpenBrace,
    KeyOrClose,
    Key,
    Colon,
    Value,
    EntryOrClose,
    Entry,
    AfterEntry,
    AfterMember,
    End,
}

/// Screens a Bundle that is at hand whole. Gives what to send in its place, if anything, and how many entries that lacks.
pub(super) fn screened(bundle: &[u8], page: Page, grant: &Rc<Grant>) -> Result<Option<(Vec<u8>, u64)>, Fault> {
    let mut stream = Stream::new(Entries::Page(Box::new(page::Judge::new(page, grant))), grant, usize::MAX);
    let mut out = Vec::new();
    let cleared = stream.push(bundle, &mut out)?;
    stream.finish().map(|()| (cleared == Cleared::Written).then(|| (out, stream.dropped())))
}

impl Stream {
    pub fn new(entries: Entries, grant: &Rc<Grant>, limit: usize) -> Self {
        Self {
            next: Next::Start,
            pending: Vec::new(),
            scanner: Scanner::new(INDEX_DEPTH),
            key: String::new(),
            envelope: Envelope::new(Rc::clone(&grant.site)),
            entries,
            entries_ended: false,
            limit,
        }
    }

    pub fn push(&mut self, chunk: &[u8], out: &mut Vec<u8>) -> Result<Cleared, Fault> {
        let mut pending = std::mem::take(&mut self.pending);
        let is_first = self.next == Next::Start && pending.is_empty();
        if !pending.is_empty() {
            pending.extend_from_slice(chunk);
        }
        let input = if pending.is_empty() { chunk } else { &pending };
        let mut draft = Draft::new(input);
        let used = self.read(input, &mut draft)?;
        if is_first && self.is_unaltered() {
            return Ok(Cleared::InPlace);
        }
        draft.append_to(out);
        if pending.is_empty() {
            pending.extend_from_slice(chunk.get(used..).unwrap_or_default());
        } else if used > 0 {
            pending.drain(..used);
            pending.shrink_to(chunk.len() * 2);
        }
        self.pending = pending;
        let fits = self.pending.len().max(self.envelope.held()) <= self.limit;
        if fits { Ok(Cleared::Written) } else { Err(Fault::TooLarge) }
    }

    /// An empty body shows nothing, and passes.
    pub fn finish(&self) -> Result<(), Fault> {
        if matches!(self.next, Next::Start | Next::End) && self.pending.is_empty() {
            Ok(())
        } else {
            Err(Fault::Broken)
        }
    }

    /// Whether the Bundle has ended, and all of it has passed as it was.
    fn is_unaltered(&self) -> bool {
        self.next == Next::End
            && !self.envelope.altered
            && matches!(&self.entries, Entries::Page(judge) if judge.dropped == 0)
    }

    pub fn held(&self) -> usize {
        let for_entries = if let Entries::Page(judge) = &self.entries { judge.held() } else { 0 };
        self.pending.capacity() + self.envelope.held() + for_entries
    }

    pub fn dropped(&self) -> u64 {
        match &self.entries {
            Entries::Page(judge) => judge.dropped,
            Entries::Batch(judge) => judge.dropped,
        }
    }

    /// Returns how many bytes it has used up.
    fn read(&mut self, bytes: &[u8], out: &mut Draft<'_>) -> Result<usize, Fault> {
        let mut at = 0;
        if self.next == Next::Start {
            if bytes.len() < BOM.len() && BOM.starts_with(bytes) {
                return Ok(0);
            }
            (at, self.next) = (if bytes.starts_with(BOM) { BOM.len() } else { 0 }, Next::OpenBrace);
        }
        while let Ok(byte) = token(bytes, &mut at) {
            if let Some(next) = self.punctuation(byte, out)? {
                (at, self.next) = (at + 1, next);
                continue;
            }
            let rest = bytes.get(at..).unwrap_or_default();
            if let Some(length) = self.unscanned_entry(rest, at, out)? {
                (at, self.next) = (at + length, Next::AfterEntry);
                continue;
            }
            let length = match self.scanner.scan(rest) {
                Ok(length) if length > self.limit => return Err(Fault::TooLarge),
                Ok(length) => length,
                Err(Stop::Incomplete) => break,
                Err(Stop::Broken) => return Err(Fault::Broken),
            };
            self.next = self.value(rest, at..at + length, out)?;
            self.scanner.restart();
            at += length;
        }
        Ok(at)
    }

    /// What follows `byte`, or `None` if it starts a value.
    fn punctuation(&mut self, byte: u8, out: &mut Draft<'_>) -> Result<Option<Next>, Fault> {
        Ok(Some(match (self.next, byte) {
            (Next::OpenBrace, b'{') => Next::KeyOrClose,
            (Next::Colon, b':') => Next::Value,
            (Next::AfterEntry, b',') => Next::Entry,
            (Next::AfterMember, b',') => Next::Key,
            (Next::Value, b'[') if self.key == "entry" && !self.entries_ended => Next::EntryOrClose,
            (Next::EntryOrClose | Next::AfterEntry, b']') => self.end_entries(out).map(|()| Next::AfterMember)?,
            (Next::KeyOrClose | Next::AfterMember, b'}') => {
                self.end_entries(out)?;
                let keeps_total =
                    matches!(&self.entries, Entries::Page(judge) if judge.keeps_total(self.envelope.self_links()));
                self.envelope.close(keeps_total, out).map(|()| Next::End)?
            }
            (Next::KeyOrClose | Next::Key, b'"') | (Next::Value | Next::EntryOrClose | Next::Entry, _) => {
                return Ok(None);
            }
            _ => return Err(Fault::Broken),
        }))
    }

    /// Takes the entry with which `bytes` starts, at this place in the input, if it needs no scanning. Gives its length.
    fn unscanned_entry(&mut self, bytes: &[u8], at: usize, out: &mut Draft<'_>) -> Result<Option<usize>, Fault> {
        let found = match &mut self.entries {
            Entries::Page(judge) if self.next == Next::Entry && !self.scanner.is_under_way() => {
                judge.unscanned_entry(bytes)
            }
            _ => None,
        };
        match found {
            Some((length, _)) if length > self.limit => Err(Fault::TooLarge),
            Some((length, shown)) => {
                self.envelope.show_entry(shown, at..at + length, out);
                Ok(Some(length))
            }
            None => Ok(None),
        }
    }

    /// Takes the value with which `bytes` starts, and which has this `place` in the input.
    #[inline(never)]
    fn value(&mut self, bytes: &[u8], place: Range<usize>, out: &mut Draft<'_>) -> Result<Next, Fault> {
        let (json, raw) = (Json::scanned(bytes, &self.scanner), bytes.get(..place.len()).unwrap_or_default());
        let envelope = &mut self.envelope;
        match self.next {
            Next::KeyOrClose | Next::Key => {
                self.key.clear();
                self.key.push_str(&json.text().ok_or(Fault::Broken)?);
                Ok(Next::Colon)
            }
            Next::Value => envelope.member(&self.key, json, raw, out).map(|()| Next::AfterMember),
            _ => {
                match &mut self.entries {
                    Entries::Page(judge) => envelope.show_entry(judge.entry(json, bytes, raw.len()), place, out),
                    Entries::Batch(judge) => judge.entry(json, &mut |entry| envelope.write_entry(entry, out))?,
                }
                Ok(Next::AfterEntry)
            }
        }
    }

    fn end_entries(&mut self, out: &mut Draft<'_>) -> Result<(), Fault> {
        if !std::mem::replace(&mut self.entries_ended, true) {
            let envelope = &mut self.envelope;
            match &mut self.entries {
                Entries::Page(judge) => judge.end(&mut |entry| envelope.write_entry(entry, out)),
                Entries::Batch(judge) => judge.end(&mut |entry| envelope.write_entry(entry, out))?,
            }
            envelope.end_entries(out);
        }
        Ok(())
    }
}
