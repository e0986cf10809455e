//! Holds a request's body back until there is a verdict on it.
//!
//! Each chunk is taken out of Envoy, which would refuse to buffer more than its limit, and the body is
//! put back whole. That is safe at any size in a body callback, unless Envoy has been told to pause.
//! Outside a body callback it is possible only if Envoy has. A paused body must fit Envoy's buffer.

use std::rc::Rc;

use super::host::Side::Request;
use super::worker::{Share, Worker};
use crate::config::Limits;
use crate::fhir::json::scan::{Scanner, Stop};
use crate::fhir::json::without_bom;
use crate::policy::{Body, Denial, Reason};

pub struct Upload {
    held: Vec<u8>,
    declared: Option<usize>,
    share: Share,
    /// Finds the end of a body whose length is not declared.
    scanner: Option<Box<Scanner>>,
    /// No further callback will come for the request.
    pub ended: bool,
    /// Envoy has been told to pause on the body.
    pub paused: bool,
}

/// How much of the body is there. No body callback tells of an end that comes as trailers.
pub enum Extent {
    Partial,
    /// Only white space and trailers can follow.
    JsonEnded,
    /// It is not JSON, so it may end anywhere.
    Unknown,
    Whole,
}

impl Upload {
    pub fn new(worker: &Rc<Worker>) -> Self {
        Self { held: Vec::new(), declared: None, share: Share::of(worker), scanner: None, ended: false, paused: false }
    }

    pub fn begin(&mut self, ended: bool, declared: impl FnOnce() -> Option<usize>) {
        (self.ended, self.declared) = (ended, if ended { Some(0) } else { declared() });
    }

    /// The body as the policy sees it before it is whole.
    pub fn promised(&self) -> Body<'static> {
        if self.declared == Some(0) { Body::Absent } else { Body::Pending }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.held
    }

    pub fn check_size(&self, limits: &Limits) -> Result<(), Denial> {
        let limit = limits.request_body_bytes;
        if self.declared.unwrap_or(0).max(self.held.len()) <= limit {
            return Ok(());
        }
        Err(Reason::TooLarge.because(format!(
            "The body must be inspected, but is larger than {limit} bytes (limits.request_body_bytes). Split it."
        )))
    }

    pub fn add(&mut self, chunk: Vec<u8>, limits: &Limits) -> Result<(), Denial> {
        if self.held.is_empty() {
            self.held = chunk;
        } else {
            let needed = self.held.len() + chunk.len();
            if needed > self.held.capacity() {
                let capacity = (needed * 2).min(self.declared.unwrap_or(limits.request_body_bytes)).max(needed);
                self.share.resize(capacity)?;
                self.held.reserve_exact(capacity - self.held.len());
            }
            self.held.extend_from_slice(&chunk);
        }
        self.share.resize(self.held.capacity())?;
        if self.held.len() > limits.request_body_bytes { self.check_size(limits) } else { Ok(()) }
    }

    pub fn extent(&mut self, in_body_callback: bool) -> Extent {
        if self.ended || self.declared == Some(self.held.len()) {
            return Extent::Whole;
        }
        if self.declared.is_some() || !in_body_callback {
            return Extent::Partial;
        }
        match self.scanner.get_or_insert_with(|| Box::new(Scanner::new(0))).scan(without_bom(&self.held)) {
            Ok(_) => Extent::JsonEnded,
            Err(Stop::Incomplete) => Extent::Partial,
            Err(Stop::Broken) => Extent::Unknown,
        }
    }

    pub fn fits(&self, limits: &Limits) -> bool {
        self.held.len() <= limits.host_buffer_bytes
    }

    pub fn replace(&mut self, bytes: Vec<u8>) {
        self.held = bytes;
    }

    /// Hands the held bytes to Envoy, whose own buffer is empty.
    pub fn release(&mut self) {
        Request.replace_body(0, &std::mem::take(&mut self.held));
        _ = self.share.resize(0);
    }

    pub fn discard(&mut self) {
        self.held = Vec::new();
        _ = self.share.resize(0);
    }
}

pub fn does_not_fit(limits: &Limits) -> Denial {
    Reason::TooLarge.because(format!(
        "This body has to wait in Envoy's buffer for a pre-read or an issuer, but is \
         larger than {} bytes (host_buffer_bytes). Split it.",
        limits.host_buffer_bytes
    ))
}
