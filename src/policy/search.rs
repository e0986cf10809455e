//! Searches of a type, a compartment or the system, their pages, and type and system history.

use super::judge::Judge;
use super::narrowing::{Narrowing, narrow};
use super::{Answer, Body, BodyPlan, Denial, Plan, Reason, chains, subsetting};
use crate::fhir::definitions::ResourceType;
use crate::fhir::interaction::{Instance, Method, Unclassified};
use crate::fhir::media::Media;
use crate::fhir::outcome::excerpt;
use crate::fhir::query::{CURSORS, Param, Query};
use crate::scope::{Access, Letters};
use crate::screen::{Expect, Page, Total};

/// Parameters that shape the result, but bring in nothing beyond the matches.
pub(super) const SHAPING: &[&str] =
    &["_count", "_offset", "_page", "page", "_sort", "_total", "_summary", "_elements", "_format", "_pretty"];
pub(super) const INCLUDES: &[&str] = &["_include", "_revinclude"];
/// Criteria that every type has, beside those in the tables.
const COMMON: &[&str] = &["_lastUpdated", "_text", "_content", "_language", "_has", "_list", "_since", "_at"];
/// What HAPI puts beside its cursor.
const PAGING: &[&str] = &["_getpagesoffset", "_bundletype", "_pageId"];

#[inline(never)]
pub(super) fn search(
    judge: &Judge<'_>,
    kind: Option<ResourceType>,
    compartment: Option<Instance<'_>>,
    mut url: Query<'_>,
) -> Result<Plan, Denial> {
    let body = if judge.request.method == Method::Post { judge.request.body } else { Body::Absent };
    if body != Body::Absent && judge.request.headers.media() != Media::Form {
        return Err(Reason::MediaType
            .because("A search's body must be application/x-www-form-urlencoded, in UTF-8 and not encoded."));
    }
    let form = match body {
        Body::Absent => {
            let answer = plan(judge, kind, compartment, &mut url)?;
            return Ok(Plan::sending(&url, answer));
        }
        Body::Pending => None,
        Body::Present(bytes) => Some(
            std::str::from_utf8(bytes).map_err(|_| Reason::Malformed.because("The form is not UTF-8. Escape it."))?,
        ),
    };
    // The URL leaves before the form is seen. So all that may have to change goes into the form.
    let moves = |param: &Param<'_>| judge.grant.is_ever_confined() && param.is_any(subsetting::PARAMETERS);
    let mut moved = url.clone();
    moved.remove(|param| !moves(param));
    url.remove(moves);
    let Some(form) = form else {
        kind.map_or_else(|| require_some_search(judge, true), |kind| access(judge, kind).map(drop))?;
        return Ok(Plan { body: BodyPlan::Inspect, ..Plan::sending(&url, Answer::Undecided) });
    };
    let mut all = url.joined(&Query::parse(form.trim_ascii())?)?.joined(&moved)?;
    judge.check_everywhere(&all)?;
    let answer = plan(judge, kind, compartment, &mut all)?;
    let form = all.after_first(url.iter().len()).to_string();
    Ok(Plan { body: BodyPlan::Replace(form.into_bytes()), ..Plan::sending(&url, answer) })
}

#[inline(never)]
pub(super) fn history(judge: &Judge<'_>, kind: Option<ResourceType>, mut query: Query<'_>) -> Result<Plan, Denial> {
    match kind {
        Some(kind) => judge.require_full(kind, Letters::S, "A type's history")?,
        None => judge.require_everywhere(Letters::S, "The system's history")?,
    }
    let answer = plan(judge, kind, None, &mut query)?;
    Ok(Plan::sending(&query, answer))
}

/// Checks and narrows a search, and tells what its answer needs.
pub(super) fn plan(
    judge: &Judge<'_>,
    kind: Option<ResourceType>,
    compartment: Option<Instance<'_>>,
    query: &mut Query<'_>,
) -> Result<Answer, Denial> {
    let grant = judge.grant;
    let is_paged = query.has_any(CURSORS);
    let letters = if judge.settings.read_implies_search { Letters::RS } else { Letters::S };
    // A server may honour one tenant's cursor under another's base.
    if grant.everywhere(Letters::S) && !(is_paged && grant.site.tenant.is_some()) {
        return Ok(unscreened(judge, query, Page::of(letters, kind, Total::Trust(Vec::new()))));
    }
    let patient = compartment.filter(|owner| owner.kind.is("Patient")).map(|owner| owner.id);
    let (access, narrowing) = match kind {
        Some(kind) => examine(judge, kind, patient, query).map(|(access, narrowing)| (Some(access), narrowing))?,
        None => (None, examine_system(judge, patient, query)?),
    };
    let is_known = |param: &Param<'_>| {
        param.is_any(SHAPING) || param.is_any(COMMON) || kind.is_some_and(|kind| kind.parameter(param.stem()).is_some())
    };
    if access.as_ref().is_some_and(Access::is_full) && query.iter().all(is_known) {
        return Ok(unscreened(judge, query, Page::of(letters, kind, Total::Trust(Vec::new()))));
    }
    let has_other_types = is_paged || query.has_any(INCLUDES);
    match access.as_ref().filter(|_| !has_other_types) {
        Some(access) => subsetting::keep_evidence(grant, access, query),
        None if grant.is_ever_confined() => subsetting::ask_for_all(query),
        None => {}
    }
    narrowing.apply(query);
    let by_links = has_other_types || kind.is_none_or(|kind| kind.is("Provenance") || kind.is("Binary"));
    let total = if narrowing.partial || is_paged { Total::Withhold } else { Total::Trust(narrowing.relied_on) };
    judge.screened(
        query,
        Expect::Page(Page { access, vouched: by_links.then(|| judge.vouched()), ..Page::of(letters, kind, total) }),
    )
}

/// Checks a search of one type, and tells how it must be narrowed.
pub(super) fn examine(
    judge: &Judge<'_>,
    kind: ResourceType,
    patient: Option<&str>,
    query: &Query<'_>,
) -> Result<(Access, Narrowing), Denial> {
    let under = |access: Access| {
        let narrowing = narrow(judge, &access, patient, query)?;
        chains::check(judge, &[kind], narrowing.anchor, query).map(|()| (access, narrowing))
    };
    // A chain that is safe for the patient's own records must not be lost to a further, wider scope.
    under(access(judge, kind)?).or_else(|denial| match judge.grant.patient_access(kind, Letters::S) {
        own @ Access::Confined(_) => under(own).or(Err(denial)),
        _ => Err(denial),
    })
}

/// Checks a search that the server runs out of the screen's sight. `what` starts the refusal's sentence.
pub(super) fn examine_unseen(
    judge: &Judge<'_>,
    kind: ResourceType,
    query: &Query<'_>,
    what: &str,
) -> Result<(), Denial> {
    judge.check_everywhere(query)?;
    if query.has_any(CURSORS) || query.has_any(INCLUDES) {
        judge.require_everywhere(Letters::RS, &format!("{what} with includes or paging"))?;
    }
    let (_, narrowing) = examine(judge, kind, None, query)?;
    if narrowing.partial || !narrowing.additions.is_empty() {
        return Err(Reason::Outside.because(format!(
            "{what} could match {kind} resources outside the token's reach. Narrow it to the token's own."
        )));
    }
    Ok(())
}

/// The answer to a search that cannot hold more than the grant.
pub(super) fn unscreened(judge: &Judge<'_>, query: &Query<'_>, page: Page) -> Answer {
    let relinks = judge.grant.site.rewrites_urls() && judge.takes_json(query);
    if relinks || judge.names.is_some() { Answer::Relink(Expect::Page(page)) } else { Answer::Pass }
}

fn access(judge: &Judge<'_>, kind: ResourceType) -> Result<Access, Denial> {
    let by_search = judge.require(kind, Letters::S);
    if judge.settings.read_implies_search { judge.require_any(kind, Letters::RS).or(by_search) } else { by_search }
}

fn examine_system(judge: &Judge<'_>, patient: Option<&str>, query: &Query<'_>) -> Result<Narrowing, Denial> {
    let (grant, definitions) = (judge.grant, judge.grant.definitions());
    let named = query.iter().filter(|param| param.name == "_type").flat_map(Param::values).map(str::trim);
    let mut kinds = named
        .map(|name| definitions.resource(name).ok_or(Unclassified::UnknownType(name)))
        .collect::<Result<Vec<_>, _>>()?;
    kinds.sort_unstable_by_key(|kind| kind.index());
    kinds.dedup();
    let examine = |kind: &ResourceType| {
        let narrowing = narrow(judge, &access(judge, *kind)?, patient, query)?;
        chains::check(judge, &[*kind], narrowing.anchor, query).map(|()| narrowing)
    };
    let mut each = kinds.iter().map(examine).collect::<Result<Vec<_>, _>>()?;
    if let Some(last) = each.pop() {
        if each.iter().all(|other| other.additions == last.additions) {
            // A server that ignores `_type` counts other types too.
            return Ok(Narrowing { partial: true, ..last });
        }
    } else {
        require_some_search(judge, query.has_any(CURSORS) || patient.is_some())?;
        let all: Vec<_> = definitions.resources().collect();
        chains::check(judge, &all, None, query)?;
        match patient {
            Some(id) if grant.is_own_patient(id) => return Ok(Narrowing { partial: true, ..Narrowing::default() }),
            Some(_) => {
                let nothing = Query::default();
                all.iter().try_for_each(|kind| {
                    narrow(judge, &grant.access(*kind, Letters::S), patient, &nothing).map(drop)
                })?;
            }
            None => {}
        }
    }
    check_unselective(query).map(|()| Narrowing { partial: true, ..Narrowing::default() })
}

fn require_some_search(judge: &Judge<'_>, any_type_will_do: bool) -> Result<(), Denial> {
    let searches =
        |letters: Letters| letters.has(Letters::S) || (judge.settings.read_implies_search && letters.has(Letters::R));
    if judge.grant.scopes().any(|scope| searches(scope.letters) && (any_type_will_do || scope.kind.is_none())) {
        return Ok(());
    }
    Err(judge.needs("A search of all types", format!("{}/*.s", judge.grant.usual_context())))
}

/// A search that cannot be narrowed may not have criteria: its paging would show what they match.
fn check_unselective(query: &Query<'_>) -> Result<(), Denial> {
    let is_paged = query.has_any(CURSORS);
    let selects = |param: &&Param<'_>| {
        let includes = if is_paged { INCLUDES } else { &[] };
        ![SHAPING, CURSORS, PAGING, includes, &["_type", "_id", "_lastUpdated"]].iter().any(|names| param.is_any(names))
    };
    query.iter().find(selects).map_or(Ok(()), |param| {
        Err(Reason::Outside.because(format!(
            "A search of several types with {} cannot be narrowed. Search one type at a time.",
            excerpt(&param.name)
        )))
    })
}
