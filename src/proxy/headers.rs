//! A copy of one message's headers, as bytes.

use abi::{PairIter, Pairs};

use crate::config::Config;
use crate::fhir::media::Media;
use crate::fhir::site::Layout;
use crate::fhir::text::{Sieve, same};
use crate::policy::{Body, Headers, Request, RoutineRead};
use crate::screen::Head;

#[derive(Default)]
pub struct HeaderList {
    list: Pairs,
    /// Most headers that are looked for are not there.
    names: Sieve,
}

impl HeaderList {
    #[inline(always)]
    pub fn new(list: Pairs) -> Self {
        Self { names: list.iter().fold(Sieve::EMPTY, |names, (name, _)| names.with(name)), list }
    }

    /// HTTP allows no name that is not UTF-8.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.list.iter().filter_map(|(name, value)| Some((std::str::from_utf8(name).ok()?, value)))
    }

    #[inline(always)]
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.names.may_hold(name.as_bytes()).then(|| self.list.iter());
        std::iter::from_fn(move || take_next(rest.as_mut()?, name))
    }

    #[inline(always)]
    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    #[inline(always)]
    pub fn has_any<const N: usize>(&self, names: [&str; N]) -> bool {
        let wanted = names.iter().fold(Sieve::EMPTY, |sieve, name| sieve.with(name.as_bytes()));
        self.names.may_share(wanted) && names.iter().any(|name| self.has(name))
    }

    /// The first value, if it is UTF-8.
    #[inline(always)]
    pub fn text<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        std::str::from_utf8(self.all(name).next()?).ok()
    }

    pub fn status(&self) -> u16 {
        self.text(":status").and_then(|status| status.parse().ok()).unwrap_or(0)
    }

    pub fn content_length(&self) -> Option<usize> {
        self.text("content-length")?.parse::<u64>().ok().map(|length| length.try_into().unwrap_or(usize::MAX))
    }

    /// A path that is missing or not UTF-8 comes out empty, which the policy refuses.
    pub fn request<'a>(&'a self, layout: &Layout, body: Body<'a>) -> Request<'a> {
        Request::new(
            layout,
            self.text(":method").unwrap_or_default(),
            self.text(":path").unwrap_or_default(),
            Headers::read(self.list.iter()),
            body,
        )
    }

    #[inline(always)]
    pub fn routine_read(&self, config: &Config) -> Option<RoutineRead<'_>> {
        RoutineRead::of(&config.policy, config.tokens.compartment.definitions, self.list.iter())
    }

    /// Of a response. Without a content type, the body itself will show whether it is JSON.
    pub fn head(&self) -> Head {
        let is_plain = self.all("content-encoding").all(|name| name.trim_ascii().eq_ignore_ascii_case(b"identity"));
        let is_json =
            self.all("content-type").all(|name| std::str::from_utf8(name).is_ok_and(|name| Media::of(name).is_json()));
        Head { status: self.status(), is_json: is_plain && is_json }
    }
}

/// The first value of this name in `rest`, which then starts after it.
#[inline(never)]
fn take_next<'a>(rest: &mut PairIter<'a>, name: &str) -> Option<&'a [u8]> {
    rest.find(|(own, _)| same(own, name.as_bytes())).map(|(_, value)| value)
}
