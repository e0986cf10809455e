//! Judges an answer that is a single resource, once all of it has arrived.

use std::borrow::Cow;
use std::rc::Rc;

use super::page::Known;
use super::{Cleared, Expect, Fault, Head, Page, Total, Vouched, bundle, manifest};
use crate::fhir::json::scan::{Scanner, Stop, token};
use crate::fhir::json::{BOM, Json, without_bom};
use crate::fhir::outcome::is_outcome;
use crate::scope::{Candidate, Grant, Letters, Purpose};

pub(super) struct Whole {
    expect: Expect,
    grant: Rc<Grant>,
    is_json: bool,
    /// Sent in place of a body that may not pass. Without one, such a body is a fault.
    stand_in: Option<String>,
    limit: usize,
    buffer: Vec<u8>,
    scanner: Scanner,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    BeforeValue,
    InValue,
    Passed,
    Replaced,
}

impl Whole {
    pub fn new(expect: Expect, grant: &Rc<Grant>, head: Head, stand_in: Option<String>, limit: usize) -> Self {
        let (buffer, scanner, stage) = (Vec::new(), Scanner::new(1), Stage::BeforeValue);
        Self { expect, grant: Rc::clone(grant), is_json: head.is_json, stand_in, limit, buffer, scanner, stage }
    }

    pub fn held(&self) -> usize {
        self.buffer.capacity()
    }

    pub fn push(&mut self, chunk: &[u8], out: &mut Vec<u8>) -> Result<Cleared, Fault> {
        match self.stage {
            Stage::Replaced => Ok(()),
            Stage::Passed => only_space(chunk, 0),
            _ if chunk.is_empty() => Ok(()),
            _ => self.read(chunk, out).or_else(|fault| self.replace(fault, out)),
        }
        .map(|()| Cleared::Written)
    }

    pub fn finish(&mut self, out: &mut Vec<u8>) -> Result<(), Fault> {
        if self.buffer.is_empty() { Ok(()) } else { self.replace(Fault::Broken, out) }
    }

    fn read(&mut self, chunk: &[u8], out: &mut Vec<u8>) -> Result<(), Fault> {
        if !self.is_json {
            return Err(Fault::NotJson);
        }
        self.buffer.extend_from_slice(chunk);
        if self.stage == Stage::BeforeValue {
            if self.buffer.len() < BOM.len() && BOM.starts_with(&self.buffer) {
                return Ok(());
            }
            let lead = self.buffer.len() - without_bom(&self.buffer).trim_ascii_start().len();
            self.buffer.drain(..lead);
            if self.buffer.is_empty() {
                return Ok(());
            }
            self.stage = Stage::InValue;
        }
        let length = match self.scanner.scan(&self.buffer) {
            Ok(length) if length <= self.limit => length,
            Err(Stop::Incomplete) if self.buffer.len() <= self.limit => return Ok(()),
            Ok(_) | Err(Stop::Incomplete) => return Err(Fault::TooLarge),
            Err(Stop::Broken) => return Err(Fault::Broken),
        };
        only_space(&self.buffer, length)?;
        let changed =
            judge(&self.expect, Json::scanned(&self.buffer, &self.scanner), &self.grant)?.map(|(bytes, _)| bytes);
        let mut cleared = changed.unwrap_or(std::mem::take(&mut self.buffer));
        if out.is_empty() {
            *out = cleared
        } else {
            out.append(&mut cleared)
        }
        self.stage = Stage::Passed;
        Ok(())
    }

    fn replace(&mut self, fault: Fault, out: &mut Vec<u8>) -> Result<(), Fault> {
        (self.stage, self.buffer) = (Stage::Replaced, Vec::new());
        self.stand_in.take().map(|text| out.extend_from_slice(text.as_bytes())).ok_or(fault)
    }
}

fn only_space(bytes: &[u8], mut from: usize) -> Result<(), Fault> {
    token(bytes, &mut from).map_or(Ok(()), |_| Err(Fault::Broken))
}

fn type_of(resource: Json<'_>) -> Option<Cow<'_, str>> {
    resource.text_of("resourceType").ok()?
}

/// Lets a resource pass, or gives what to send in its place and how many entries that lacks.
pub(super) fn judge(expect: &Expect, json: Json<'_>, grant: &Rc<Grant>) -> Result<Option<(Vec<u8>, u64)>, Fault> {
    let passes = |yes| if yes { Ok(None) } else { Err(Fault::Outside) };
    match expect {
        _ if is_outcome(json) => Ok(None),
        Expect::Resource(read) => {
            let (kind, id) = Candidate::identify(json, grant.definitions()).ok_or(Fault::Unexpected)?;
            passes(
                (kind, id.as_deref()) == (read.kind, Some(&read.id))
                    && is_readable(json, grant, Letters::R, Some(&read.vouched)),
            )
        }
        Expect::Written(vouched) => passes(is_readable(json, grant, Letters::R, Some(vouched))),
        Expect::Page(page) => bundle::screened(json.raw(), page.clone(), grant),
        Expect::Anything if type_of(json).as_deref() == Some("Bundle") => {
            let total = if grant.is_ever_confined() { Total::Withhold } else { Total::Trust(Vec::new()) };
            let page = Page { vouched: Some(Vouched::default()), ..Page::of(Letters::RS, None, total) };
            bundle::screened(json.raw(), page, grant)
        }
        Expect::Anything => passes(is_output(json, grant)),
        Expect::Export(sealer) => manifest::screened(json, sealer, grant).map(|manifest| Some((manifest, 0))),
        Expect::Outcome | Expect::Batch(_) => Err(Fault::Unexpected),
    }
}

fn is_readable(json: Json<'_>, grant: &Grant, letters: Letters, vouched: Option<&Vouched>) -> bool {
    Candidate::identify(json, grant.definitions()).is_some_and(|(kind, id)| {
        let candidate = Candidate { json, id: id.as_deref() };
        letters
            .each()
            .any(|letter| grant.access(kind, letter).admits(grant, candidate, Purpose::Read, &Known::new(vouched)))
    })
}

/// Whether an operation's output, and every resource inside it, may be seen.
fn is_output(json: Json<'_>, grant: &Grant) -> bool {
    match type_of(json).as_deref() {
        Some("OperationOutcome" | "CapabilityStatement") => true,
        Some("Parameters") => holds_only_output(json, "parameter", grant),
        Some("Bundle") => holds_only_output(json, "entry", grant),
        _ => is_readable(json, grant, Letters::RS, None),
    }
}

fn holds_only_output(holder: Json<'_>, key: &str, grant: &Grant) -> bool {
    let strays = holder.any(&[key], &mut |item| {
        Ok(item.get("resource")?.is_some_and(|resource| !is_output(resource, grant))
            || !holds_only_output(item, "part", grant))
    });
    strays == Ok(false)
}
