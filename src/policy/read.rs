//! Read, vread and instance history.

use super::judge::Judge;
use super::{Answer, Denial, Plan, Reason, search, subsetting};
use crate::fhir::interaction::{Instance, Method};
use crate::fhir::media::Media;
use crate::fhir::query::Query;
use crate::scope::{Access, Candidate, Letters, Purpose};
use crate::screen::{Expect, Page, Read, Total};

/// Parameters that cannot make a server answer with anything but the resource asked for.
const HARMLESS: &[&str] = &["_format", "_pretty", "_summary", "_elements", "_count", "_offset", "_since", "_at"];

#[inline(always)]
pub(super) fn read(
    judge: &Judge<'_>,
    instance: Instance<'_>,
    version: Option<&str>,
    query: Query<'_>,
) -> Result<Plan, Denial> {
    let access = judge.require(instance.kind, Letters::R)?;
    match access.by_id(judge.grant, instance.id) {
        Some(false) => Err(judge.outside()),
        Some(true) if query.is_empty() && judge.names.is_none() => Ok(Plan::default()),
        by_id => read_with_care(judge, &access, by_id.is_some(), instance, version, query),
    }
}

/// `is_admitted` if the id alone shows that the resource may be read.
#[inline(never)]
fn read_with_care(
    judge: &Judge<'_>,
    access: &Access,
    is_admitted: bool,
    instance: Instance<'_>,
    version: Option<&str>,
    mut query: Query<'_>,
) -> Result<Plan, Denial> {
    if is_admitted && is_harmless(judge, &query) && judge.names.is_none() {
        return Ok(Plan::sending(&query, Answer::Pass));
    }
    let is_raw = instance.kind.is("Binary") && !asks_for_resource(judge, &query);
    let mut decides = false;
    if !is_admitted {
        if !is_raw {
            judge.screened(&query, Expect::Outcome)?;
            subsetting::keep_evidence(judge.grant, access, &mut query);
            let is_plain = judge.request.method == Method::Get && version.is_none() && judge.names.is_none();
            let by_links = instance.kind.is("Binary") || instance.kind.is("Provenance");
            decides = judge.settings.host_holds_headers && is_plain && !by_links;
        }
        if !decides {
            check_stored(judge, access, instance, version)?;
        }
    }
    let answer = if is_raw {
        query.remove(|param| !param.is_any(HARMLESS));
        Answer::Private
    } else {
        judge.screened(
            &query,
            Expect::Resource(Read {
                kind: instance.kind,
                id: instance.id.to_owned(),
                vouched: judge.vouched(),
                decides,
            }),
        )?
    };
    Ok(Plan::sending(&query, answer))
}

#[inline(never)]
pub(super) fn history(judge: &Judge<'_>, instance: Instance<'_>, mut query: Query<'_>) -> Result<Plan, Denial> {
    let access = judge.require(instance.kind, Letters::R)?;
    let page = |total| Page {
        only: Some(instance.id.to_owned()),
        vouched: Some(judge.vouched()),
        ..Page::of(Letters::R, Some(instance.kind), total)
    };
    if query.has_any(&["_list"]) {
        judge.require_everywhere(Letters::S, "A history with `_list`")?;
    }
    let answer = match access.by_id(judge.grant, instance.id) {
        Some(false) => return Err(judge.outside()),
        Some(true) if is_harmless(judge, &query) => search::unscreened(judge, &query, page(Total::Trust(Vec::new()))),
        Some(true) => judge.screened(&query, Expect::Page(page(Total::Withhold)))?,
        None => {
            judge.screened(&query, Expect::Outcome)?;
            check_stored(judge, &access, instance, None)?;
            subsetting::keep_evidence(judge.grant, &access, &mut query);
            judge.screened(&query, Expect::Page(page(Total::Withhold)))?
        }
    };
    Ok(Plan::sending(&query, answer))
}

/// Passes if `access` reaches the resource as it is now, and in `version` too.
pub(super) fn check_stored(
    judge: &Judge<'_>,
    access: &Access,
    instance: Instance<'_>,
    version: Option<&str>,
) -> Result<(), Denial> {
    if let Some(verdict) = access.by_id(judge.grant, instance.id) {
        return if verdict { Ok(()) } else { Err(judge.outside()) };
    }
    for version in std::iter::once(None).chain(version.map(Some)) {
        let (json, _) = judge.stored(instance, version)?.ok_or_else(|| judge.outside())?;
        if judge.admits(access, Candidate { json, id: Some(instance.id) }, Purpose::Read) {
            continue;
        }
        let is_loose = instance.kind.is("Binary") && json.get("securityContext").is_ok_and(|context| context.is_none());
        return Err(if is_loose && !judge.settings.hide_outside {
            Reason::Outside
                .because("The Binary has no securityContext, so nothing shows whose it is. Set one on the server.")
        } else {
            judge.outside()
        });
    }
    Ok(())
}

fn is_harmless(judge: &Judge<'_>, query: &Query<'_>) -> bool {
    query.iter().all(|param| param.is_any(HARMLESS))
        || (judge.grant.everywhere(Letters::RS) && judge.grant.site.tenant.is_none())
}

/// A Binary comes as its raw content, unless FHIR's JSON is asked for by name.
fn asks_for_resource(judge: &Judge<'_>, query: &Query<'_>) -> bool {
    let only_json = |accept: &str| Media::of(accept) == Media::FhirJson;
    judge.names.is_some()
        || if query.has_any(&["_format"]) {
            judge.takes_json(query)
        } else {
            judge.request.headers.accept.is_some_and(only_json)
        }
}
