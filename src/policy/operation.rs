//! Operations: those that the filter knows, and those that the operator has named a scope for.

use super::body::{self, Inspected};
use super::judge::Judge;
use super::narrowing::narrow;
use super::{Answer, Body, BodyPlan, Denial, Plan, Reason, chains, export, read, search, subsetting};
use crate::fhir::definitions::ResourceType;
use crate::fhir::interaction::{Instance, Method, Operation};
use crate::fhir::json::{self, Json, quote};
use crate::fhir::media::FHIR_JSON;
use crate::fhir::outcome::excerpt;
use crate::fhir::query::{CURSORS, MAX_PARAMETERS, Query, QueryError};
use crate::scope::{Context, Letters, Scope};
use crate::screen::{Expect, Page, Total};

#[inline(never)]
pub(super) fn operation(judge: &Judge<'_>, operation: Operation<'_>, url: Query<'_>) -> Result<Plan, Denial> {
    let Operation { name, kind, id } = operation;
    match (kind.map_or("", ResourceType::name), kind, id, name) {
        ("", _, None, "export") | ("Patient", _, _, "export") | ("Group", _, Some(_), "export") => {
            export::kick_off(judge, kind, url)
        }
        ("Patient", Some(kind), Some(id), "everything") => everything(judge, Instance { kind, id }, url),
        ("Observation", Some(kind), None, "lastn") => {
            judge.require(kind, Letters::S)?;
            with_inputs(judge, url, |inputs| search::plan(judge, Some(kind), None, inputs))
        }
        ("DocumentReference", Some(kind), None, "docref") => docref(judge, kind, url),
        (_, Some(kind), _, "validate") => validate(judge, kind, id, &url),
        ("ValueSet", Some(kind), _, "expand" | "validate-code")
        | ("CodeSystem", Some(kind), _, "lookup" | "validate-code" | "subsumes")
        | ("ConceptMap", Some(kind), _, "translate") => terminology(judge, kind, &url),
        _ => configured(judge, operation, url),
    }
}

/// Runs `plan` on the parameters of the URL and of a Parameters body together. What it adds goes into
/// the body if there is one, as the URL has left by then.
pub(super) fn with_inputs(
    judge: &Judge<'_>,
    mut url: Query<'_>,
    plan: impl Fn(&mut Query<'_>) -> Result<Answer, Denial>,
) -> Result<Plan, Denial> {
    let body = if judge.request.method == Method::Post { judge.request.body } else { Body::Absent };
    if matches!(body, Body::Absent | Body::Present(&[])) {
        let answer = plan(&mut url)?;
        if body != Body::Absent && url.changed() {
            return Err(
                Reason::Malformed.because("The body is empty. Send Content-Length: 0, or a Parameters resource.")
            );
        }
        return Ok(Plan::sending(&url, answer));
    }
    if !judge.request.headers.media().is_json() {
        return Err(body::unreadable(FHIR_JSON));
    }
    url.remove(|param| param.is_any(subsetting::PARAMETERS) && judge.grant.is_ever_confined());
    let Body::Present(bytes) = body else {
        return Ok(Plan { body: BodyPlan::Inspect, ..Plan::sending(&url, Answer::Undecided) });
    };
    let inspected = Inspected::read(bytes)?;
    inspected.check_searches(judge)?;
    let (listed, given) = parameters(inspected.root())?;
    let mut inputs = url.joined(&given)?;
    judge.check_everywhere(&inputs)?;
    if inputs.has_any(subsetting::PARAMETERS) && judge.grant.is_ever_confined() {
        return Err(Reason::Malformed
            .because("`_elements` and `_summary` could cut what the answer is judged by. Remove them from the body."));
    }
    let known = inputs.iter().len();
    let answer = plan(&mut inputs)?;
    let added = inputs.after_first(known);
    let added = added.iter().map(|param| {
        format!(r#"{{"name":{},"valueString":{}}}"#, quote(&param.name), quote(&param.value)).into_bytes()
    });
    let all: Vec<_> = listed.iter().map(|parameter| parameter.raw().to_vec()).chain(added).collect();
    let body = if all.len() == listed.len() {
        BodyPlan::Pass
    } else {
        BodyPlan::Replace(json::edited(inspected.root(), &[("parameter", Some(&json::array(all)))]))
    };
    Ok(Plan { body, ..Plan::sending(&url, answer) })
}

/// A Parameters resource's list, and the same as a query. Lists of patients are left out of the query.
fn parameters(resource: Json<'_>) -> Result<(Vec<Json<'_>>, Query<'static>), Denial> {
    let unclear = || {
        Reason::Malformed
            .because("The body must be a Parameters resource in which each parameter has a name and one value.")
    };
    if body::text_of(resource, "resourceType")?.as_deref() != Some("Parameters") {
        return Err(unclear());
    }
    body::check_keys(resource, "Parameters", |key| {
        matches!(key, "resourceType" | "id" | "meta" | "language" | "parameter")
    })?;
    let listed: Vec<_> = resource.get("parameter").map_err(|_| unclear())?.into_iter().flat_map(Json::items).collect();
    let mut query = Query::default();
    for parameter in &listed {
        let name = body::text_of(*parameter, "name")?
            .filter(|name| name.bytes().all(|byte| byte.is_ascii_graphic()))
            .ok_or_else(unclear)?;
        let mut others = parameter.members().filter(|(key, _)| !key.is("name") && !key.is("id"));
        let (key, value) = others.next().filter(|_| others.next().is_none()).ok_or_else(unclear)?;
        if value.is_array() || !key.text().is_some_and(|key| key.starts_with("value")) {
            return Err(unclear());
        }
        let text = value
            .text()
            .or_else(|| value.text_of("reference").ok()?)
            .unwrap_or_else(|| String::from_utf8_lossy(value.raw()));
        if query.iter().len() < MAX_PARAMETERS / 2 || name != "patient" {
            query.push(&name, &text);
        }
        if query.iter().len() > MAX_PARAMETERS {
            return Err(QueryError::TooMany.into());
        }
    }
    Ok((listed, query))
}

/// An answer of entries that the token may read or search for, of any type.
fn mixed_page(judge: &Judge<'_>, kind: ResourceType, inputs: &mut Query<'_>) -> Result<Answer, Denial> {
    let grant = judge.grant;
    if grant.everywhere(Letters::RS) && !inputs.has_any(CURSORS) {
        return Ok(search::unscreened(judge, inputs, Page::of(Letters::RS, None, Total::Trust(Vec::new()))));
    }
    chains::check(judge, &[kind], None, inputs)?;
    if grant.is_ever_confined() {
        subsetting::ask_for_all(inputs);
    }
    judge.screened(
        inputs,
        Expect::Page(Page { vouched: Some(judge.vouched()), ..Page::of(Letters::RS, None, Total::Withhold) }),
    )
}

fn everything(judge: &Judge<'_>, patient: Instance<'_>, url: Query<'_>) -> Result<Plan, Denial> {
    read::check_stored(judge, &judge.require_any(patient.kind, Letters::RS)?, patient, None)?;
    with_inputs(judge, url, |inputs| mixed_page(judge, patient.kind, inputs))
}

fn docref(judge: &Judge<'_>, kind: ResourceType, url: Query<'_>) -> Result<Plan, Denial> {
    let access = judge.require_any(kind, Letters::RS)?;
    with_inputs(judge, url, |inputs| {
        // Of a narrowing, the operation takes only the patient, as a bare id.
        let narrowing = narrow(judge, &access, None, inputs)?;
        if let Some((name, patients)) = narrowing.additions.iter().find(|(name, _)| *name == "patient") {
            inputs.push(name, &patients.replace("Patient/", ""));
        }
        mixed_page(judge, kind, inputs)
    })
}

/// Nothing is stored. But the findings on a stored resource quote it, so that must be readable.
fn validate(judge: &Judge<'_>, kind: ResourceType, id: Option<&str>, url: &Query<'_>) -> Result<Plan, Denial> {
    match id {
        Some(id) => read::check_stored(judge, &judge.require(kind, Letters::R)?, Instance { kind, id }, None)?,
        None => drop(judge.require_any(kind, Letters::C | Letters::U | Letters::RS)?),
    }
    let answer =
        if judge.grant.everywhere(Letters::RS) { Answer::Pass } else { judge.screened(url, Expect::Outcome)? };
    Ok(Plan { body: BodyPlan::Pass, ..Plan::sending(url, answer) })
}

fn terminology(judge: &Judge<'_>, kind: ResourceType, url: &Query<'_>) -> Result<Plan, Denial> {
    if !judge.require_any(kind, Letters::RS)?.is_whole() {
        judge.require_full(kind, Letters::R, "A terminology operation")?;
    }
    let answer = if url.has_any(CURSORS) { judge.screened(url, Expect::Anything)? } else { Answer::Pass };
    Ok(Plan { body: BodyPlan::Pass, ..Plan::sending(url, answer) })
}

fn configured(judge: &Judge<'_>, operation: Operation<'_>, mut url: Query<'_>) -> Result<Plan, Denial> {
    let name = format!("${}", operation.name);
    let typed = operation.kind.map(|kind| format!("{kind}/{name}"));
    let listed = |key: &String| judge.settings.operations.iter().find(|(own, _)| own == key);
    let Some((_, needed)) = typed.iter().chain([&name]).find_map(listed) else {
        let text = format!(
            "The operation {} is not one that the filter knows here. The operator can name its scope in `operations`.",
            excerpt(&name)
        );
        return Err(Reason::Unsupported.because(text));
    };
    needed.iter().try_for_each(|scope| check_needed(judge, operation, &name, scope))?;
    if judge.grant.is_ever_confined() {
        subsetting::ask_for_all(&mut url);
    }
    let answer =
        if judge.grant.everywhere(Letters::RS) { Answer::Pass } else { judge.screened(&url, Expect::Anything)? };
    Ok(Plan { body: BodyPlan::Pass, ..Plan::sending(&url, answer) })
}

/// The filter cannot tell what the operation does. So the scope must be unconfined, unless the operator
/// has named a `patient/` one and the operation is on a resource that the token reaches.
fn check_needed(judge: &Judge<'_>, operation: Operation<'_>, name: &str, needed: &Scope) -> Result<(), Denial> {
    let (grant, what) = (judge.grant, format!("The operation {name}"));
    let for_patients = needed.context == Context::Patient;
    for letter in needed.letters.each() {
        let serves = |scope: &Scope| scope.letters.has(letter) && (scope.kind.is_none() || scope.kind == needed.kind);
        if !grant.scopes().any(|scope| serves(scope) && (for_patients || scope.context == needed.context)) {
            return Err(judge.needs(&what, needed.text.to_string()));
        }
        let instance =
            operation.kind.zip(operation.id).filter(|_| for_patients).map(|(kind, id)| Instance { kind, id });
        match (needed.kind, instance) {
            (kind, Some(instance)) => {
                kind.map(|kind| judge.require(kind, letter)).transpose()?;
                let own_letter = if kind.is_none_or(|kind| kind == instance.kind) { letter } else { Letters::R };
                read::check_stored(judge, &judge.require(instance.kind, own_letter)?, instance, None)?;
            }
            (Some(kind), None) => judge.require_full(kind, letter, &what)?,
            (None, None) => judge.require_everywhere(letter, &what)?,
        }
    }
    Ok(())
}
