//! Create, update, patch and delete.

use super::body::{self, Inspected};
use super::judge::Judge;
use super::lookups::{untagged, version};
use super::{Answer, Body, BodyPlan, Denial, Plan, Reason, conditional, patch, subscription, subsetting};
use crate::fhir::definitions::ResourceType;
use crate::fhir::interaction::{Change, Instance};
use crate::fhir::json::{self, Json};
use crate::fhir::media::Media;
use crate::fhir::outcome::excerpt;
use crate::fhir::query::Query;
use crate::scope::{Access, Candidate, Letters, Purpose};
use crate::screen::Expect;

/// What a write is aimed at.
pub(super) struct Aim<'a> {
    /// `None` for a create.
    pub change: Option<Change>,
    pub kind: ResourceType,
    /// From the URL, or of the condition's only match.
    pub id: Option<String>,
    /// Whether the body may carry no other id.
    pub id_is_fixed: bool,
    pub is_conditional: bool,
    pub access: &'a Access,
}

#[inline(never)]
pub(super) fn write(
    judge: &Judge<'_>,
    change: Option<Change>,
    kind: ResourceType,
    id: Option<&str>,
    mut query: Query<'_>,
) -> Result<Plan, Denial> {
    let letter = match change {
        None => Letters::C,
        Some(Change::Update | Change::Patch) => Letters::U,
        Some(Change::Delete) => Letters::D,
    };
    let has_condition = if change.is_some() { id.is_none() } else { judge.request.headers.if_none_exist.is_some() };
    let access = judge.require_among(kind, letter, if has_condition { letter | Letters::S } else { letter })?;
    let inspects = change != Some(Change::Delete) && must_inspect(judge, change, kind, letter, &access)?;
    let reading = judge.grant.access(kind, Letters::R);
    if reading.confinement().is_some() && change != Some(Change::Delete) {
        judge.screened(&query, Expect::Outcome)?;
        subsetting::ask_for_all(&mut query);
    }
    if let Some(provenance) = judge.request.headers.provenance {
        check_provenance(judge, provenance)?;
    }

    let mut aim = Aim {
        change,
        kind,
        id: id.map(str::to_owned),
        id_is_fixed: id.is_some(),
        is_conditional: id.is_none(),
        access: &access,
    };
    let mut plan = Plan::default();
    match (change, id, judge.request.headers.if_none_exist) {
        (None, _, None) => {}
        (None, _, Some(header)) => plan.if_none_exist = conditional::check_header(judge, &mut aim, header)?,
        (Some(_), None, _) => plan.if_match = pin(judge, conditional::check(judge, &mut aim, &mut query)?)?,
        (Some(_), Some(_), _) if access.is_whole() => {}
        (Some(_), Some(id), _) => match check_stored(judge, &aim, Instance { kind, id })? {
            Stored::Nothing => plan.must_be_new = true,
            Stored::Version(version) => plan.if_match = pin(judge, version)?,
        },
    }
    plan.matched = (aim.id_is_fixed && id.is_none()).then(|| aim.id.clone());
    plan.body = match judge.request.body {
        _ if change == Some(Change::Delete) => BodyPlan::Discard,
        _ if !inspects => BodyPlan::Pass,
        Body::Pending => BodyPlan::Inspect,
        Body::Absent => return Err(Reason::Malformed.because("The request has no body. Send the resource or patch.")),
        Body::Present(bytes) if change == Some(Change::Patch) => {
            patch::check(judge, &aim, bytes).map(|()| BodyPlan::Pass)?
        }
        Body::Present(bytes) => check_resource(judge, &aim, &Inspected::read(bytes)?).map(|()| BodyPlan::Pass)?,
    };
    plan.query = query.changed().then(|| query.to_string());
    plan.answer = if reading.is_whole() && judge.names.is_none() {
        Answer::Pass
    } else {
        Answer::Screen(Expect::Written(judge.vouched()))
    };
    Ok(plan)
}

/// Whether the body must be read, which it then must be fit for.
fn must_inspect(
    judge: &Judge<'_>,
    change: Option<Change>,
    kind: ResourceType,
    letter: Letters,
    access: &Access,
) -> Result<bool, Denial> {
    let (media, is_patch) = (judge.request.headers.media(), change == Some(Change::Patch));
    let is_raw =
        kind.is("Binary") && access.is_full() && !is_patch && !matches!(media, Media::FhirJson | Media::Unreadable);
    // In a Bundle, the entry's resource could say something else than its URL.
    if judge.names.is_none() && (is_raw || judge.grant.everywhere(letter | Letters::RS)) {
        return Ok(false);
    }
    if media.is_json() || (is_patch && media == Media::JsonPatch) || judge.request.body == Body::Absent {
        return Ok(true);
    }
    Err(body::unreadable(if is_patch {
        "application/json-patch+json or application/fhir+json"
    } else {
        "application/fhir+json"
    }))
}

enum Stored {
    Nothing,
    Version(Option<String>),
}

/// Checks the resource that a confined write is to change.
fn check_stored(judge: &Judge<'_>, aim: &Aim<'_>, instance: Instance<'_>) -> Result<Stored, Denial> {
    if aim.access.by_id(judge.grant, instance.id) == Some(false) {
        return Err(judge.outside());
    }
    match judge.stored(instance, None)? {
        None if aim.change == Some(Change::Update) => Ok(Stored::Nothing),
        Some((json, etag)) if judge.admits(aim.access, Candidate { json, id: Some(instance.id) }, Purpose::Write) => {
            Ok(Stored::Version(version(json, etag)))
        }
        _ => Err(judge.outside()),
    }
}

/// The `If-Match` that holds the write to the version that was checked.
fn pin(judge: &Judge<'_>, version: Option<String>) -> Result<Option<String>, Denial> {
    let Some(version) = version else {
        return Ok(None);
    };
    let agrees = |header: &str| header.split(',').any(|tag| tag.trim() == "*" || untagged(tag) == version);
    if judge.request.headers.if_match.is_none_or(agrees) {
        return Ok(Some(format!("W/\"{version}\"")));
    }
    Err(Reason::Conflict.because("If-Match does not name the resource's current version. Read it again."))
}

fn check_resource(judge: &Judge<'_>, aim: &Aim<'_>, body: &Inspected<'_>) -> Result<(), Denial> {
    let (json, kind) = (body.root(), aim.kind);
    let malformed = |text: String| Err(Reason::Malformed.because(text));
    if body::text_of(json, "resourceType")?.as_deref() != Some(kind.name()) {
        return malformed(format!("The body's resourceType is not {kind}. It must agree with the URL."));
    }
    let own_id = body::text_of(json, "id")?.filter(|_| aim.change.is_some());
    if let Some(own) = own_id.as_deref().filter(|own| aim.id_is_fixed && Some(*own) != aim.id.as_deref()) {
        let text = format!(
            "The body's id {} is not that of the resource which the URL picks. Correct or remove it.",
            excerpt(own)
        );
        return if aim.is_conditional { Err(Reason::Outside.because(text)) } else { malformed(text) };
    }
    if kind.is("Bundle") && matches!(body::text_of(json, "type")?.as_deref(), Some("batch" | "transaction")) {
        judge.require_everywhere(
            Letters::C | Letters::U | Letters::D | Letters::RS,
            "Storing a batch or transaction, which some servers run,",
        )?;
    }
    if kind.is("Subscription") {
        subscription::check(judge, json)?;
    }
    body.check_searches(judge)?;
    check_content(judge, aim.access, Candidate { json, id: aim.id.as_deref().filter(|_| aim.change.is_some()) })
}

fn check_content(judge: &Judge<'_>, access: &Access, candidate: Candidate<'_>) -> Result<(), Denial> {
    let Some(confinement) = access.confinement() else {
        return Ok(());
    };
    body::check_shape(judge.grant, confinement, candidate.json)?;
    if judge.admits(access, candidate, Purpose::Write) {
        return Ok(());
    }
    Err(Reason::Outside.because(format!(
        "This {} lies outside the token's reach. It must meet the scopes' \
         constraints, and under patient scopes belong to \
         the token's patient and no other, by references of the form Type/id.",
        confinement.kind
    )))
}

/// `X-Provenance` makes the server create a Provenance of the written resource.
pub(super) fn check_provenance(judge: &Judge<'_>, header: &str) -> Result<(), Denial> {
    let kind = judge.grant.definitions().resource("Provenance").ok_or_else(Denial::pending)?;
    let access = judge.require(kind, Letters::C)?;
    let given = Inspected::read(header.as_bytes())
        .map_err(|denial| Denial { text: format!("X-Provenance: {}", denial.text), ..denial })?;
    // The server fills in the target. That resource is judged by itself, so the patient stands in for it.
    let stand_in = judge.grant.patients.first().map(|id| format!(r#"{{"reference":"Patient/{id}"}}"#));
    let named = given.root().get("target").ok().flatten().into_iter().flat_map(Json::items).map(Json::raw);
    let targets = json::array(named.chain(stand_in.as_deref().map(str::as_bytes)));
    let completed = json::edited(given.root(), &[("target", Some(&targets))]);
    check_resource(
        judge,
        &Aim { change: None, kind, id: None, id_is_fixed: false, is_conditional: false, access: &access },
        &Inspected::read(&completed)?,
    )
}
