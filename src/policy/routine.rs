//! The commonest request, `GET Type/id` with nothing else that bears on it, decided without a [`super::Plan`].
//!
//! This is a shortcut only. Whatever it recognises would pass [`super::gate`] and need a token, and whatever it
//! admits would get the default plan from [`super::decide`]. It refuses nothing: the rest goes the long way.

use super::request::matters_to_a_read;
use super::{Settings, is_public};
use crate::fhir::definitions::Definitions;
use crate::fhir::interaction::Instance;
use crate::fhir::reference::is_id;
use crate::fhir::text::{same, split_first};
use crate::scope::{Caller, Letters};

pub struct RoutineRead<'a> {
    pub tenant: Option<&'a str>,
    /// The value of its only header of that name.
    pub authorization: &'a [u8],
    instance: Instance<'a>,
}

impl<'a> RoutineRead<'a> {
    /// `headers` are those of a request without a body.
    #[inline(always)]
    pub fn of(
        settings: &Settings,
        definitions: &'static Definitions,
        headers: impl Iterator<Item = (&'a [u8], &'a [u8])>,
    ) -> Option<Self> {
        let (mut is_get, mut path, mut authorization) = (false, None, None);
        for (name, value) in headers {
            let is_usual = match name {
                _ if same(name, b":method") => same(value, b"GET") && !std::mem::replace(&mut is_get, true),
                _ if same(name, b":path") => path.replace(value).is_none(),
                _ if same(name, b"authorization") => authorization.replace(value).is_none(),
                _ => !matters_to_a_read(name),
            };
            is_usual.then_some(())?;
        }
        let path = std::str::from_utf8(path.filter(|path| is_get && path.len() <= settings.max_url_bytes)?).ok()?;
        let location = settings.layout.locate(path)?;
        let (kind, id) = split_first(location.rest, b'/')?;
        (is_id(id) && !is_public(settings, path)).then_some(())?;
        let instance = Instance { kind: definitions.resource(kind)?, id };
        Some(Self { tenant: location.tenant, authorization: authorization?, instance })
    }

    /// Whether the id alone shows that the caller may read it.
    #[inline(always)]
    pub fn is_open_to(&self, caller: Caller<'_>) -> bool {
        let Instance { kind, id } = self.instance;
        caller.in_tenant && caller.grant.access(kind, Letters::R).by_id(caller.grant, id) == Some(true)
    }
}
