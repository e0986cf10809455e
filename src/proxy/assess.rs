//! The steps from a request to its plan, which enforcing and observing share.

use std::rc::Rc;

use super::authenticate::{authenticate, authorization};
use super::headers::HeaderList;
use super::pre_read;
use super::waiting::{News, Waiter};
use super::worker::Worker;
use crate::policy::{self, Denial, Lookups, Plan, Request};
use crate::token::Principal;

pub struct Case<'a> {
    pub worker: &'a Worker,
    pub headers: &'a HeaderList,
    pub request: &'a Request<'a>,
    pub lookups: &'a Lookups,
    pub news: Option<News<'a>>,
    pub waiter: &'a dyn Fn() -> Option<Waiter>,
}

pub enum Progress {
    /// The waiter has been set to wait.
    NeedsIssuer,
    /// The lookups say what they want.
    NeedsPreReads,
    Planned(Plan),
}

/// Sets `principal` once it is known, and then goes by that.
#[inline(never)]
pub fn assess(case: &Case<'_>, principal: &mut Option<Rc<Principal>>) -> Result<Progress, Denial> {
    let Case { worker, headers, request, lookups, news, waiter } = *case;
    let settings = &worker.config.policy;
    if principal.is_none() {
        if let Some(public) = policy::gate(settings, request)? {
            return Ok(Progress::Planned(public));
        }
        pre_read::check_for_loop(headers)?;
        *principal = authenticate(worker, authorization(headers)?, request.tenant(), news, waiter)?;
    }
    let Some(principal) = principal else {
        return Ok(Progress::NeedsIssuer);
    };
    let verdict = policy::decide(settings, request, principal.caller(), lookups);
    if lookups.wants_more() { Ok(Progress::NeedsPreReads) } else { verdict.map(Progress::Planned) }
}
