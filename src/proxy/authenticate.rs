//! From a request's `Authorization` header to its principal, waiting for the issuer where need be.

use std::rc::Rc;

use abi::calls::Level;

use super::headers::HeaderList;
use super::host;
use super::metrics::Counter;
use super::waiting::{News, Question, Waiter};
use super::worker::Worker;
use crate::policy::{Denial, Reason};
use crate::token::refresh::Prospect;
use crate::token::{Millis, Presented, Principal, Rejection, SECOND, Unverified};

/// `Ok(None)` if `waiter` has been set to wait. It then calls again with the news that wakes it.
#[inline(always)]
pub fn authenticate(
    worker: &Worker,
    authorization: &[u8],
    tenant: Option<&str>,
    news: Option<News<'_>>,
    waiter: &dyn Fn() -> Option<Waiter>,
) -> Result<Option<Rc<Principal>>, Denial> {
    let token = bearer_token(authorization, worker.config.limits.token_bytes)?;
    let now = host::now();
    let known = worker.verifier.borrow_mut().recall(token, tenant, now);
    if news.is_none() {
        worker.metrics.add(if known.is_some() { Counter::CacheHits } else { Counter::CacheMisses }, 1);
    }
    if known.is_some() {
        Ok(known)
    } else {
        verify(worker, Presented { token: as_text(token)?, tenant }, now, news, waiter)
    }
}

#[inline(never)]
fn verify(
    worker: &Worker,
    presented: Presented<'_>,
    now: Millis,
    news: Option<News<'_>>,
    waiter: &dyn Fn() -> Option<Waiter>,
) -> Result<Option<Rc<Principal>>, Denial> {
    let answer = match news {
        Some(News::IssuerFailed) => return Err(unavailable()),
        Some(News::Introspected(answer)) => Some(answer),
        Some(News::KeysFetched) | None => None,
    };
    let verify = || worker.verifier.borrow_mut().verify(presented, answer, now);
    let verdict = match verify() {
        Err(Unverified::NeedsKey(issuer)) if worker.keyring.catch_up(worker, issuer, now) => verify(),
        verdict => verdict,
    };
    let waiter = || waiter().ok_or_else(unavailable);
    match verdict {
        Ok(principal) => return Ok(Some(principal)),
        Err(Unverified::Rejected(rejection)) => return Err(rejection.into()),
        Err(Unverified::IntrospectionFailed) => {
            host::log(Level::Warn, "introspection failed: the answer is not a JSON object with a boolean `active`");
            return Err(unavailable());
        }
        Err(Unverified::NeedsIntrospection(issuer)) => {
            worker.waiting.for_answer(worker, waiter()?, Question(issuer, presented.token.into()))?
        }
        Err(Unverified::NeedsKey(issuer)) => match worker.keyring.demand(worker, issuer, now) {
            (Prospect::NoSuchKey, _) => return Err(Rejection::UnknownKey.into()),
            (Prospect::Unavailable, _) => return Err(unavailable()),
            (Prospect::Wait, attempts) => {
                let patience =
                    worker.config.tokens.issuers.get(issuer).map_or(0, |issuer| issuer.schedule.lease()) + SECOND;
                worker.waiting.for_key(worker, waiter()?, issuer, attempts, now + patience)?;
            }
        },
    }
    Ok(None)
}

/// The value of the header, which is empty if there is none.
pub fn authorization(headers: &HeaderList) -> Result<&[u8], Denial> {
    let mut values = headers.all("authorization");
    let value = values.next().unwrap_or_default();
    if values.next().is_some() { Err(twice()) } else { Ok(value) }
}

#[inline(always)]
fn bearer_token(authorization: &[u8], limit: usize) -> Result<&[u8], Denial> {
    let token = match authorization.trim_ascii().split_first_chunk::<{ "Bearer".len() }>() {
        Some((scheme, [b' ' | b'\t', token @ ..])) if scheme.eq_ignore_ascii_case(b"Bearer") => {
            token.trim_ascii_start()
        }
        _ => return Err(missing()),
    };
    if token.len() > limit { Err(too_long(limit)) } else { Ok(token) }
}

#[inline(never)]
fn as_text(token: &[u8]) -> Result<&str, Denial> {
    // Without an early exit, this loop is vectorised.
    let is_plain = token.iter().fold(true, |plain, byte| plain & byte.is_ascii_graphic() & (*byte != b','));
    match std::str::from_utf8(token) {
        Ok(token) if is_plain => Ok(token),
        // Envoy joins repeated headers with a comma, which no token has.
        Ok(token) if token.contains(',') => Err(twice()),
        _ => Err(Rejection::Malformed.into()),
    }
}

#[cold]
#[inline(never)]
fn missing() -> Denial {
    Reason::NoToken.because("The request has no access token. Send one as `Authorization: Bearer <token>`.")
}

#[cold]
#[inline(never)]
fn too_long(limit: usize) -> Denial {
    Reason::InvalidToken
        .because(format!("The access token is longer than {limit} bytes (limits.token_bytes). Ask for fewer scopes."))
}

fn twice() -> Denial {
    Reason::InvalidToken.because("The request has more than one Authorization header. Send one.")
}

fn unavailable() -> Denial {
    Reason::IssuerUnavailable.because(
        "The token cannot be checked, as its issuer gives no usable answer. Try again; Envoy's log has the cause.",
    )
}
