//! Tells the client and the operator what was decided: replies, logs, metrics, filter state and audit.

use abi::calls::{self, Level};

use super::headers::HeaderList;
use super::metrics::Counter;
use super::worker::Worker;
use super::{forward, host, pre_read};
use crate::audit::Record;
use crate::fhir::media::FHIR_JSON;
use crate::policy::{Body, Denial, Reason};
use crate::token::Principal;

pub fn refuse(request: &HeaderList, denial: &Denial) {
    let is_looped = denial.reason == Reason::Loop && pre_read::is_pre_read(request);
    let (status, challenge) =
        (if is_looped { Denial::LOOP_STATUS } else { denial.reason.status() }, denial.challenge());
    let mut headers = vec![("content-type", FHIR_JSON), ("cache-control", "no-store")];
    headers.extend(challenge.as_deref().map(|challenge| ("www-authenticate", challenge)));
    headers.extend((status == 503).then_some(("retry-after", "2")));
    reply(request, status, headers, &denial.outcome());
}

/// A CORS policy may run after the filter, so the filter's own replies must be readable without it.
pub fn reply<'a>(request: &'a HeaderList, status: u16, mut headers: Vec<(&'a str, &'a str)>, body: &str) {
    if let Some(origin) = request
        .text("origin")
        .filter(|origin| origin.len() <= 300 && origin.bytes().all(|byte| byte.is_ascii_graphic()))
    {
        headers.extend([
            ("access-control-allow-origin", origin),
            ("access-control-allow-credentials", "true"),
            ("access-control-expose-headers", "WWW-Authenticate, Retry-After"),
        ]);
    }
    headers.push(("vary", "Origin"));
    host::reply(status, &headers, body);
}

#[derive(Clone, Copy)]
pub enum Decision<'a> {
    Allowed,
    Refused(&'a Denial),
    /// Only in observe mode.
    Undecided,
}

impl<'a> From<&'a Result<(), Denial>> for Decision<'a> {
    fn from(verdict: &'a Result<(), Denial>) -> Self {
        verdict.as_ref().map_or_else(Self::Refused, |()| Self::Allowed)
    }
}

/// For access logs. A later call overwrites an earlier one.
#[inline(always)]
pub fn note(worker: &Worker, principal: Option<&Principal>, decision: Decision<'_>) {
    if worker.config.filter_state {
        set_filter_state(worker, principal, decision);
    }
}

#[inline(never)]
fn set_filter_state(worker: &Worker, principal: Option<&Principal>, decision: Decision<'_>) {
    let set = |key, value: &str| _ = calls::set_property(key, value);
    let name = match decision {
        Decision::Allowed => "allowed",
        Decision::Undecided => "undecided",
        Decision::Refused(denial) => {
            set("smart_fhir.reason", denial.reason.name());
            if worker.config.observes { "would_refuse" } else { "refused" }
        }
    };
    set("smart_fhir.decision", name);
    if let Some(principal) = principal {
        principal.client.as_deref().inspect(|client| set("smart_fhir.client", &forward::header_safe(client)));
        if !principal.grant.patients.is_empty() {
            set("smart_fhir.patient", &principal.grant.patients.join(","));
        }
    }
}

/// Once for each request, when its verdict is final.
#[inline(always)]
pub fn conclude(worker: &Worker, headers: &HeaderList, principal: Option<&Principal>, decision: Decision<'_>) {
    match decision {
        Decision::Allowed => worker.metrics.add(Counter::Allowed, 1),
        Decision::Undecided => worker.metrics.add(Counter::Undecided, 1),
        Decision::Refused(denial) => log_refusal(worker, denial),
    }
    if worker.config.audit.is_some() {
        audit(worker, headers, principal, decision);
    }
}

#[inline(never)]
fn log_refusal(worker: &Worker, Denial { reason, text, .. }: &Denial) {
    worker.metrics.count_refusal(*reason);
    let observes = worker.config.observes;
    let level = if observes || reason.status() >= 500 { Level::Warn } else { Level::Debug };
    let verb = if observes { "would refuse" } else { "refused" };
    host::log(level, &format!("{verb} with {} ({}): {text}", reason.status(), reason.name()));
}

#[inline(never)]
fn audit(worker: &Worker, headers: &HeaderList, principal: Option<&Principal>, decision: Decision<'_>) {
    let (config, denial) = (&worker.config, if let Decision::Refused(denial) = decision { Some(denial) } else { None });
    if let Some(settings) = config.audit.as_ref().filter(|_| principal.is_some() || denial.is_some()) {
        let event = || {
            let request = headers.request(&config.policy.layout, Body::Absent);
            // In observe mode, the request was let through whatever the verdict.
            Record { at: host::now(), request: &request, principal, denial: denial.filter(|_| !config.observes) }
                .event(settings.version)
        };
        if !worker.audit_queue.borrow_mut().push(settings, event) {
            worker.metrics.add(Counter::AuditDropped, 1);
        }
    }
}
