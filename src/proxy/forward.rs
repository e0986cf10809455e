//! Edits the headers of a permitted request before they leave.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::headers::HeaderList;
use super::host::Side::Request as Out;
use crate::config::Config;
use crate::fhir::interaction::Method;
use crate::fhir::media::FHIR_JSON;
use crate::policy::{Answer, Body, BodyPlan, Plan, Request};
use crate::token::Principal;

const UNSAFE: &AsciiSet = &CONTROLS.add(b'%');
/// Some servers take the path or the id from these.
const OTHER_ADDRESSES: [&str; 4] = ["x-original-url", "x_original_url", "content-location", "content_location"];

/// Whether a request without a body goes on as it is, if it has the default plan.
#[inline(always)]
pub fn leaves_alone(config: &Config, headers: &HeaderList) -> bool {
    config.forwards_token && config.tokens.forwarded.is_empty() && !headers.has_any(OTHER_ADDRESSES)
}

pub fn apply(config: &Config, headers: &HeaderList, request: &Request<'_>, plan: &Plan) {
    if let Some(query) = &plan.query {
        Out.set_header(
            ":path",
            &if query.is_empty() { request.path.to_owned() } else { format!("{}?{query}", request.path) },
        );
    }
    plan.if_match.as_ref().inspect(|value| Out.set_header("if-match", value));
    if plan.must_be_new {
        Out.set_header("if-none-match", "*");
    }
    plan.if_none_exist.as_ref().inspect(|value| Out.set_header("if-none-exist", value));
    let is_judged = matches!(plan.answer, Answer::Screen(_) | Answer::Undecided);
    let is_read = is_judged || matches!(plan.answer, Answer::Relink(_));
    let body_changes =
        request.body != Body::Absent && (plan.body == BodyPlan::Discard || matches!(plan.answer, Answer::Undecided));
    let is_write = matches!(request.method, Method::Put | Method::Patch | Method::Delete);
    Out.remove_headers(headers, OTHER_ADDRESSES);
    if body_changes {
        Out.remove_headers(headers, ["content-length"]);
    }
    if is_judged && !is_write {
        Out.remove_headers(headers, ["if-none-match", "if-modified-since", "range", "if-range"]);
    }
    // The body's own securityContext is the one that is judged.
    if plan.body == BodyPlan::Inspect {
        Out.remove_headers(headers, ["x-security-context"]);
    }
    if !config.forwards_token {
        Out.remove_headers(headers, ["authorization"]);
    }
    if is_read {
        Out.remove_headers(headers, ["accept-encoding"]);
        ask_for_json(headers, request, &plan.answer);
    }
    if is_judged && !plan.is_async && headers.has("prefer") {
        ask_for_now(headers);
    }
}

fn ask_for_json(headers: &HeaderList, request: &Request<'_>, answer: &Answer) {
    // Without a choice, the client has asked for JSON by `_format`, or the answer may yet pass unread.
    let choice = request.headers.json_choice().or((!matches!(answer, Answer::Undecided)).then_some(FHIR_JSON));
    if let Some(choice) = choice.filter(|choice| !headers.all("accept").eq([choice.as_bytes()])) {
        Out.set_header("accept", choice);
    }
}

#[inline(never)]
fn ask_for_now(headers: &HeaderList) {
    let lines: Vec<_> = headers.all("prefer").map(String::from_utf8_lossy).collect();
    let is_async = |preference: &str| preference.to_ascii_lowercase().contains("respond-async");
    if lines.iter().any(|line| is_async(line)) {
        let kept: Vec<_> = lines
            .iter()
            .flat_map(|line| line.split([',', ';']))
            .map(str::trim)
            .filter(|each| !is_async(each))
            .collect();
        if kept.is_empty() { Out.remove_header("prefer") } else { Out.set_header("prefer", &kept.join(", ")) }
    }
}

/// Removes the client's own copies of the headers that carry claims, and sets those that have a value.
#[inline]
pub fn tell_claims(config: &Config, headers: &HeaderList, principal: Option<&Principal>) {
    if !config.tokens.forwarded.is_empty() {
        replace_claims(config, headers, principal);
    }
}

#[inline(never)]
fn replace_claims(config: &Config, headers: &HeaderList, principal: Option<&Principal>) {
    headers.iter().filter(|(name, _)| carries_claim(config, name)).for_each(|(name, _)| Out.remove_header(name));
    principal
        .into_iter()
        .flat_map(|principal| claims(config, principal))
        .for_each(|(name, value)| Out.set_header(name, &value));
}

/// Some servers take `_` and `-` for the same.
pub fn carries_claim(config: &Config, header: &str) -> bool {
    let plain = |byte: u8| if byte == b'_' { b'-' } else { byte };
    config.tokens.forwarded.iter().any(|(name, _)| name.bytes().map(plain).eq(header.bytes().map(plain)))
}

pub fn claims<'a>(config: &'a Config, principal: &'a Principal) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> {
    let pairs = config.tokens.forwarded.iter().zip(&principal.forwarded);
    pairs.filter_map(|((name, _), value)| Some((name.as_str(), header_safe(value.as_deref()?))))
}

/// Percent-encodes control characters, `%` and all that is not ASCII.
pub fn header_safe(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, UNSAFE).into()
}
