//! The pre-reads of one request: what the policy asks for, and what the server has answered.

use std::cell::{Cell, RefCell};

use foldhash::HashMap;

use super::{Denial, Reason};
use crate::fhir::json::Json;
use crate::fhir::outcome::is_outcome;
use crate::fhir::reference::is_id;
use crate::screen::Fault;

/// URLs are relative to the FHIR base.
#[derive(Default)]
pub struct Lookups {
    /// Made at the first answer, as most requests have none.
    found: Option<HashMap<String, Found>>,
    wanted: RefCell<Vec<String>>,
    misses: Cell<usize>,
    bytes: usize,
}

pub(super) enum Found {
    Resource {
        body: Vec<u8>,
        etag: Option<String>,
    },
    Missing,
    /// Deleted, or refused by the server: there, but not to be seen.
    Withheld,
}

impl Lookups {
    /// While this holds, the last decision's verdict does not stand.
    pub fn wants_more(&self) -> bool {
        !self.wanted.borrow().is_empty()
    }

    /// What the last decision lacked, each once.
    pub fn take_wanted(&self) -> Vec<String> {
        let mut wanted = self.wanted.take();
        wanted.sort_unstable();
        wanted.dedup();
        wanted
    }

    pub fn count(&self) -> usize {
        self.found.as_ref().map_or(0, HashMap::len)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn record(&mut self, url: String, status: u16, etag: Option<String>, body: Vec<u8>) -> Result<(), Denial> {
        let found =
            match status {
                200 if Json::parse(&body).is_none() => return Err(Denial::for_answer(Fault::Broken, false)),
                200 => {
                    self.bytes += body.len();
                    Found::Resource { body, etag }
                }
                // An error page comes from something in front of the server, and shows no id to be free.
                404 if body.is_empty() || Json::parse(&body).is_some_and(is_outcome) => Found::Missing,
                403 | 404 | 410 => Found::Withheld,
                400 | 422 => {
                    return Err(
                        Reason::Malformed.because("The FHIR server does not accept this id or condition. Correct it.")
                    );
                }
                0 => return Err(Reason::PreReadFailed.because(
                    "The answer to a pre-read broke off, or is larger than the 32 MiB that Envoy allows. Try again.",
                )),
                Denial::LOOP_STATUS => return Err(Denial::looped()),
                _ => {
                    return Err(Reason::PreReadFailed
                        .because(format!("The FHIR server answered a pre-read with {status}. Try again.")));
                }
            };
        self.found.get_or_insert_default().insert(url, found);
        Ok(())
    }

    /// The answer, or else a denial that holds until the answer has been fetched.
    pub(super) fn get(&self, url: &str) -> Result<&Found, Denial> {
        self.found.as_ref().and_then(|found| found.get(url)).ok_or_else(|| {
            self.wanted.borrow_mut().push(url.to_owned());
            self.misses.set(self.misses.get() + 1);
            Denial::pending()
        })
    }

    /// Runs `decide`, and tells whether its verdict stands.
    pub(super) fn settles<T>(&self, decide: impl FnOnce() -> T) -> (T, bool) {
        let before = self.misses.get();
        (decide(), self.misses.get() == before)
    }

    /// The request is refused whatever the lookups would show.
    pub(super) fn abandon(&self) {
        self.wanted.take();
    }
}

/// The version of a stored resource.
pub(super) fn version(resource: Json<'_>, etag: Option<&str>) -> Option<String> {
    let in_meta = resource.get("meta").ok().flatten().and_then(|meta| meta.text_of("versionId").ok()?);
    in_meta
        .as_deref()
        .filter(|id| is_id(id))
        .or(etag.map(untagged))
        .filter(|id| !id.contains(['"', ',']))
        .map(str::to_owned)
}

/// `3` of `W/"3"`.
pub(super) fn untagged(etag: &str) -> &str {
    etag.trim().trim_start_matches("W/").trim_matches('"')
}
