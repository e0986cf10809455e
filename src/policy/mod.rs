//! Pure decisions: a request and a grant in, a plan or a denial out.
//!
//! [`gate`] runs before the token is looked at, and [`decide`] after. A decision that depends on the
//! body or on stored resources is made again as they arrive, from the start and with more to go on.

mod batch;
mod body;
mod chains;
mod conditional;
mod denial;
mod export;
mod judge;
mod lookups;
mod narrowing;
mod operation;
mod patch;
mod read;
mod request;
mod routine;
mod search;
mod subscription;
mod subsetting;
#[cfg(test)]
mod tests;
mod write;

use std::rc::Rc;

pub use denial::{Denial, Reason};
use judge::Judge;
pub use lookups::Lookups;
pub use request::{Body, Headers, Request};
pub use routine::RoutineRead;

use crate::fhir::interaction::{self, Method};
use crate::fhir::outcome::excerpt;
use crate::fhir::query::{Query, has_fragment};
use crate::fhir::site::{Layout, below};
use crate::scope::{Caller, Scope};
use crate::screen::Expect;
use crate::seal::{self, Secrets};

pub struct Settings {
    pub layout: Rc<Layout>,
    pub public_paths: Vec<String>,
    pub smart_configuration: Option<String>,
    pub read_implies_search: bool,
    pub host_holds_headers: bool,
    /// Answer 404 in place of 403 for a resource outside the grant.
    pub hide_outside: bool,
    /// `$name` or `Type/$name`, with all the scopes that it needs.
    pub operations: Vec<(String, Vec<Rc<Scope>>)>,
    pub link_secrets: Option<Secrets>,
    pub max_url_bytes: usize,
    pub max_entries: usize,
}

/// What to do with a permitted request.
#[derive(Default)]
pub struct Plan {
    /// Replaces the query.
    pub query: Option<String>,
    pub if_match: Option<String>,
    /// Sends `If-None-Match: *`, as the id was free when it was checked.
    pub must_be_new: bool,
    pub if_none_exist: Option<String>,
    /// Set if a condition's matches were checked: the id of the only one, if there is one.
    pub matched: Option<Option<String>>,
    pub body: BodyPlan,
    pub answer: Answer,
    /// The answer is meant to come later, so `Prefer: respond-async` stays.
    pub is_async: bool,
}

#[derive(Debug, Default, PartialEq)]
pub enum BodyPlan {
    /// The interaction has no body, so none is sent.
    #[default]
    Discard,
    Pass,
    /// Withhold it, and decide again once it is whole.
    Inspect,
    Replace(Vec<u8>),
}

#[derive(Default)]
pub enum Answer {
    #[default]
    Pass,
    /// Passes unread, but may not be cached.
    Private,
    /// Needs no screening, but has links to rewrite if it is JSON.
    Relink(Expect),
    Screen(Expect),
    /// Depends on the body.
    Undecided,
    /// The filter answers by itself, with this content type and text.
    Local(&'static str, String),
}

/// Checks what needs no token. Gives a plan for a public request, and `None` for one that needs a token.
#[inline(always)]
pub fn gate(settings: &Settings, request: &Request<'_>) -> Result<Option<Plan>, Denial> {
    if request.path.len() + usize::from(!request.query.is_empty()) + request.query.len() > settings.max_url_bytes {
        let limit = settings.max_url_bytes;
        return Err(Reason::UrlTooLong
            .because(format!("The URL is longer than {limit} bytes (limits.url_bytes). Search by POST.")));
    }
    if !request.path.strip_prefix('/').is_some_and(interaction::is_unambiguous) || has_fragment(request.query) {
        return Err(Denial::ambiguous_url(request.path));
    }
    if let Some(header) = request.headers.forbidden {
        let header = excerpt(&String::from_utf8_lossy(header));
        return Err(Reason::Malformed.because(format!("The header {header} is not accepted. Send a plain request.")));
    }
    if request.method == Method::Options && request.headers.is_preflight {
        return Ok(Some(Plan::default()));
    }
    if is_public(settings, request.path) {
        return Ok(Some(Plan { body: BodyPlan::Pass, ..Plan::default() }));
    }
    let rest =
        request.location.filter(|_| matches!(request.method, Method::Get | Method::Head)).map(|location| location.rest);
    match rest.map(|rest| rest.strip_suffix('/').unwrap_or(rest)) {
        Some("metadata") => discovery(request).map(Some),
        Some(".well-known/smart-configuration") => match &settings.smart_configuration {
            Some(document) => {
                Ok(Some(Plan { answer: Answer::Local("application/json", document.clone()), ..Plan::default() }))
            }
            None => discovery(request).map(Some),
        },
        _ => Ok(None),
    }
}

#[inline(always)]
fn is_public(settings: &Settings, path: &str) -> bool {
    !settings.public_paths.is_empty() && settings.public_paths.iter().any(|prefix| below(path, prefix).is_some())
}

/// Decides on a request that [`gate`] has passed. The verdict stands only if `lookups` wants nothing more.
#[inline(always)]
pub fn decide(
    settings: &Settings,
    request: &Request<'_>,
    caller: Caller<'_>,
    lookups: &Lookups,
) -> Result<Plan, Denial> {
    if !caller.in_tenant {
        return Err(
            Reason::OtherTenant.because("The token does not belong to this tenant. Use your own tenant's base URL.")
        );
    }
    let judge = Judge::new(settings, request, caller, lookups);
    match seal::split(request.query) {
        Some((query, subject, mac)) => export::follow(&judge, query, subject, mac),
        None => judge.decide(),
    }
}

/// Nobody has been identified, so no parameter goes along that could make the server show anything else.
#[inline(never)]
fn discovery(request: &Request<'_>) -> Result<Plan, Denial> {
    let mut query = Query::parse(request.query)?;
    query.remove(|param| !param.is_any(&["mode", "_format", "_pretty", "_summary", "_elements"]));
    Ok(Plan::sending(&query, Answer::Pass))
}

impl Plan {
    fn sending(query: &Query<'_>, answer: Answer) -> Self {
        Self { query: query.changed().then(|| query.to_string()), answer, ..Self::default() }
    }
}
