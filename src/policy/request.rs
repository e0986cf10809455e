//! What the policy sees of a request, be it an HTTP request or a Bundle's entry.

use crate::fhir::interaction::Method;
use crate::fhir::media::{self, FHIR_JSON, Media};
use crate::fhir::site::{Layout, Location};
use crate::fhir::text::{Sieve, cut, same};

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: Method,
    pub path: &'a str,
    pub query: &'a str,
    /// `None` outside the FHIR base.
    pub location: Option<Location<'a>>,
    pub headers: Headers<'a>,
    pub body: Body<'a>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Body<'a> {
    Absent,
    /// It has not arrived yet.
    Pending,
    Present(&'a [u8]),
}

/// The headers that bear on a decision.
#[derive(Clone, Copy, Default)]
pub struct Headers<'a> {
    pub host: Option<&'a str>,
    pub accept: Option<&'a str>,
    pub content_type: Option<&'a str>,
    pub content_encoding: Option<&'a str>,
    pub if_match: Option<&'a str>,
    pub if_none_exist: Option<&'a str>,
    pub provenance: Option<&'a str>,
    pub cascades: bool,
    pub is_preflight: bool,
    /// The name of a header that gives the request a second reading.
    pub forbidden: Option<&'a [u8]>,
}

impl<'a> Request<'a> {
    /// `target` is the path with its query.
    pub fn new(layout: &Layout, method: &str, target: &'a str, headers: Headers<'a>, body: Body<'a>) -> Self {
        let (path, query) = cut(target, b'?');
        Self { method: Method::parse(method), path, query, location: layout.locate(path), headers, body }
    }

    pub fn tenant(&self) -> Option<&'a str> {
        self.location?.tenant
    }
}

/// What a header means to the policy.
#[derive(Clone, Copy)]
enum Meaning {
    Host,
    Accept,
    Origin,
    RequestedMethod,
    ContentType,
    ContentEncoding,
    IfMatch,
    IfNoneExist,
    Provenance,
    Cascade,
    /// An override or a tunnel.
    Forbidden,
}

const MEANINGS: &[(&str, Meaning)] = &[
    (":authority", Meaning::Host),
    ("accept", Meaning::Accept),
    ("origin", Meaning::Origin),
    ("access-control-request-method", Meaning::RequestedMethod),
    ("content-type", Meaning::ContentType),
    ("content-encoding", Meaning::ContentEncoding),
    ("if-match", Meaning::IfMatch),
    ("if-none-exist", Meaning::IfNoneExist),
    ("x-provenance", Meaning::Provenance),
    ("x-cascade", Meaning::Cascade),
    ("x-http-method-override", Meaning::Forbidden),
    ("x-http-method", Meaning::Forbidden),
    ("x-method-override", Meaning::Forbidden),
    ("x-rewrite-url", Meaning::Forbidden),
    ("upgrade", Meaning::Forbidden),
    (":protocol", Meaning::Forbidden),
];

const MEANINGFUL: Sieve = {
    let (mut sieve, mut rest) = (Sieve::EMPTY, MEANINGS);
    while let [(name, _), after @ ..] = rest {
        (sieve, rest) = (sieve.with(name.as_bytes()), after);
    }
    sieve
};

impl Meaning {
    #[inline(always)]
    fn of(name: &[u8]) -> Option<Self> {
        match name {
            b":authority" => Some(Self::Host),
            b"accept" => Some(Self::Accept),
            b":scheme" => None,
            _ => Self::look_up(name),
        }
    }

    #[inline(never)]
    fn look_up(name: &[u8]) -> Option<Self> {
        let is_alike = |known: &str| {
            name.iter().zip(known.bytes()).all(|(given, known)| *given == known || (*given, known) == (b'_', b'-'))
        };
        MEANINGS.iter().filter(|(known, _)| known.len() == name.len()).find_map(|(known, meaning)| match meaning {
            _ if same(name, known.as_bytes()) => Some(*meaning),
            Self::RequestedMethod => None,
            // Some servers take `_` for `-`.
            _ => is_alike(known).then_some(Self::Forbidden),
        })
    }
}

/// Whether this header could change what becomes of a read whose answer passes unread. Envoy itself
/// refuses a malformed `:authority`.
#[inline(always)]
pub(super) fn matters_to_a_read(name: &[u8]) -> bool {
    MEANINGFUL.may_hold(name)
        && !matches!(Meaning::of(name), None | Some(Meaning::Host | Meaning::Accept | Meaning::Origin))
}

impl<'a> Headers<'a> {
    /// Picks from a request's headers, whose names are in lower case.
    pub fn read(all: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let mut headers = Self::default();
        let (mut has_origin, mut asks_for_method) = (false, false);
        for (name, value) in all.filter(|(name, _)| MEANINGFUL.may_hold(name)) {
            let mut once = |slot: &mut Option<&'a str>| match std::str::from_utf8(value) {
                Ok(text) if slot.is_none() => *slot = Some(text),
                _ => headers.forbidden = Some(name),
            };
            match Meaning::of(name) {
                None => {}
                Some(Meaning::Host) => once(&mut headers.host),
                Some(Meaning::ContentType) => once(&mut headers.content_type),
                Some(Meaning::ContentEncoding) => once(&mut headers.content_encoding),
                Some(Meaning::IfMatch) => once(&mut headers.if_match),
                Some(Meaning::IfNoneExist) => once(&mut headers.if_none_exist),
                Some(Meaning::Provenance) => once(&mut headers.provenance),
                Some(Meaning::Accept) => headers.add_accept(value),
                Some(Meaning::Origin) => has_origin = true,
                Some(Meaning::RequestedMethod) => asks_for_method = true,
                Some(Meaning::Cascade) => headers.cascades = true,
                Some(Meaning::Forbidden) => headers.forbidden = Some(name),
            }
        }
        headers.is_preflight = has_origin && asks_for_method;
        headers
    }

    /// Of several `Accept` lines, one that takes JSON counts.
    fn add_accept(&mut self, value: &'a [u8]) {
        if self.accept.is_none_or(|earlier| media::json_choice(earlier).is_none()) {
            self.accept = std::str::from_utf8(value).ok().or(self.accept);
        }
    }

    /// The media type by which to ask for JSON, if the client takes JSON.
    pub fn json_choice(&self) -> Option<&'a str> {
        self.accept.map_or(Some(FHIR_JSON), media::json_choice)
    }

    /// The body's type. An encoded body is unreadable.
    pub(super) fn media(&self) -> Media {
        let is_plain = self
            .content_encoding
            .is_none_or(|name| name.trim().is_empty() || name.trim().eq_ignore_ascii_case("identity"));
        match self.content_type.map_or(Media::Other, Media::of) {
            media if is_plain || media == Media::Other => media,
            _ => Media::Unreadable,
        }
    }
}
