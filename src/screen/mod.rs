//! Chunks of an answer in, permitted bytes out.

mod batch;
mod bundle;
mod draft;
mod envelope;
mod manifest;
mod page;
mod precedent;
mod shortcuts;
#[cfg(test)]
mod tests;
mod whole;

use std::rc::Rc;

pub use batch::Slot;
use foldhash::HashSet;
pub use page::{Page, Required, Total};

use crate::fhir::definitions::ResourceType;
use crate::fhir::outcome;
use crate::scope::Grant;
use crate::seal::Sealer;

/// What an answer may be.
#[derive(Clone)]
pub enum Expect {
    /// An OperationOutcome and no more.
    Outcome,
    Resource(Read),
    Page(Page),
    /// The answer to a write, which shows the resource only if the token may read it.
    Written(Vouched),
    /// An operation's answer, of any type.
    Anything,
    Batch(Rc<[Slot]>),
    /// A bulk export's kick-off or status.
    Export(Box<Sealer>),
}

#[derive(Clone)]
pub struct Read {
    pub kind: ResourceType,
    pub id: String,
    pub vouched: Vouched,
    /// There was no pre-read, so this answer decides the status.
    pub decides: bool,
}

/// `Type/id` of resources that are known to be readable.
pub type Vouched = HashSet<String>;

/// Why an answer cannot go on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Outside,
    NotJson,
    Broken,
    Unexpected,
    TooLarge,
}

/// The answer's status, and whether its headers allow that the body is plain JSON.
#[derive(Clone, Copy)]
pub struct Head {
    pub status: u16,
    pub is_json: bool,
}

/// Where the bytes are that a chunk has cleared.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub enum Cleared {
    /// The chunk is the whole body, and may pass as it is. Nothing was written.
    InPlace,
    Written,
}

pub struct Screen(Form);

enum Form {
    Streamed(Box<bundle::Stream>),
    Whole(Box<whole::Whole>),
}

impl Screen {
    /// `limit` bounds a single resource or entry, in bytes.
    pub fn new(expect: Expect, grant: &Rc<Grant>, head: Head, limit: usize) -> Result<Self, Fault> {
        let whole =
            |expect, stand_in| Ok(Self(Form::Whole(Box::new(whole::Whole::new(expect, grant, head, stand_in, limit)))));
        let streamed = |entries| Ok(Self(Form::Streamed(Box::new(bundle::Stream::new(entries, grant, limit)))));
        match (head.status, expect) {
            (403 | 404 | 410, Expect::Resource(read)) if read.decides => Err(Fault::Outside),
            // The status of an error is worth passing on even if its body is not.
            (400.., _) => whole(
                Expect::Outcome,
                Some(outcome::error("exception", &format!("The FHIR server answered {}.", head.status))),
            ),
            (_, expect @ Expect::Written(_)) => {
                whole(expect, Some(outcome::information("The token may not read the result.")))
            }
            (202, expect @ Expect::Export(_)) => {
                whole(expect, Some(outcome::information("The export is in progress.")))
            }
            (..200 | 206 | 300.., _) => Err(Fault::Unexpected),
            _ if !head.is_json => Err(Fault::NotJson),
            (_, Expect::Page(page)) => streamed(bundle::Entries::Page(Box::new(page::Judge::new(page, grant)))),
            (_, Expect::Batch(slots)) => streamed(bundle::Entries::Batch(batch::Judge::new(slots, grant))),
            (_, expect) => whole(expect, None),
        }
    }

    /// Appends to `out` what is cleared by now. After a fault, nothing of `out` may be sent.
    pub fn push(&mut self, chunk: &[u8], out: &mut Vec<u8>) -> Result<Cleared, Fault> {
        match &mut self.0 {
            Form::Streamed(stream) => stream.push(chunk, out),
            Form::Whole(whole) => whole.push(chunk, out),
        }
    }

    /// The body has ended. JSON ends by itself, so a sound body has been cleared in full before this.
    pub fn finish(&mut self, out: &mut Vec<u8>) -> Result<(), Fault> {
        match &mut self.0 {
            Form::Streamed(stream) => stream.finish(),
            Form::Whole(whole) => whole.finish(out),
        }
    }

    /// The bytes that are waiting for a verdict.
    pub fn held(&self) -> usize {
        match &self.0 {
            Form::Streamed(stream) => stream.held(),
            Form::Whole(whole) => whole.held(),
        }
    }

    pub fn dropped(&self) -> u64 {
        match &self.0 {
            Form::Streamed(stream) => stream.dropped(),
            Form::Whole(_) => 0,
        }
    }
}
