//! A search can test resources that it does not return. Those must lie inside the grant too.

use super::judge::Judge;
use super::{Denial, Reason};
use crate::fhir::definitions::{Parameter, ParameterKind, ResourceType};
use crate::fhir::outcome::excerpt;
use crate::fhir::query::{Param, Query};
use crate::scope::Letters;

const MAX_LINKS: usize = 8;

/// The types that a chain has come to.
struct Position {
    kinds: Vec<ResourceType>,
    /// What stands here is one of the token's own Patients.
    at_own_patient: bool,
    /// The parameter by which everything that stands here refers to one of them.
    anchor: Option<&'static Parameter>,
}

/// Checks a search of `kinds`, whose matches `anchor` ties to the token's patients.
pub(super) fn check(
    judge: &Judge<'_>,
    kinds: &[ResourceType],
    anchor: Option<&'static Parameter>,
    query: &Query<'_>,
) -> Result<(), Denial> {
    if judge.grant.everywhere(Letters::S) {
        return Ok(());
    }
    let start =
        || Position { kinds: kinds.to_vec(), at_own_patient: anchor.is_some_and(|own| own.name == "_id"), anchor };
    for param in query.iter().filter(|param| !param.is_plain()) {
        if param.is("_sort") {
            param.values().try_for_each(|key| follow(judge, start(), key.trim().trim_start_matches('-')))?;
        } else if param.is_any(&["_list", "_contained", "_containedType"]) {
            check_unconfined(judge, kinds, param)?;
        } else {
            follow(judge, start(), &param.name)?;
        }
    }
    Ok(())
}

fn check_unconfined(judge: &Judge<'_>, kinds: &[ResourceType], param: &Param<'_>) -> Result<(), Denial> {
    if param.name == "_contained" && param.value == "false" {
        return Ok(());
    }
    let list = judge.grant.definitions().resource("List").filter(|_| param.is("_list"));
    let what = format!("A search with {}", excerpt(&param.name));
    kinds.iter().copied().chain(list).try_for_each(|kind| judge.require_full(kind, Letters::S, &what))
}

fn follow(judge: &Judge<'_>, mut position: Position, whole: &str) -> Result<(), Denial> {
    let mut name = whole;
    for _ in 0..=MAX_LINKS {
        let step = match (
            name.split_once(':').filter(|(first, _)| first.eq_ignore_ascii_case("_has")),
            name.split_once('.'),
        ) {
            (Some((_, rest)), _) => backward(judge, &position, rest),
            (None, Some((link, rest))) => forward(judge, &position, link, rest),
            (None, None) if reaches_further(&position, name) => None,
            (None, None) => return Ok(()),
        };
        let Some((next, rest, is_own)) = step else {
            break;
        };
        next.kinds.iter().try_for_each(|kind| check_reached(judge, *kind, is_own, whole))?;
        (position, name) = (next, rest);
    }
    judge.require_everywhere(Letters::S, &format!("The parameter {}, which the filter cannot follow,", excerpt(whole)))
}

/// `Type:link:rest`. Also tells whether it stays inside the patients' compartments.
fn backward<'a>(judge: &Judge<'_>, from: &Position, text: &'a str) -> Option<(Position, &'a str, bool)> {
    let (kind, text) = text.split_once(':')?;
    let (link, rest) = text.split_once(':')?;
    let kind = judge.grant.definitions().resource(kind)?;
    let link = kind.parameter(link)?;
    let is_own = from.at_own_patient
        && !kind.is("Patient")
        && !kind.is("Provenance")
        && judge.grant.compartment.confines(kind, link);
    Some((Position { kinds: vec![kind], at_own_patient: false, anchor: is_own.then_some(link) }, rest, is_own))
}

/// `link[:Type].rest`.
fn forward<'a>(judge: &Judge<'_>, from: &Position, link: &str, rest: &'a str) -> Option<(Position, &'a str, bool)> {
    let definitions = judge.grant.definitions();
    let (name, only) = link.split_once(':').map_or((link, None), |(name, kind)| (name, Some(kind)));
    let only = only.map(|kind| definitions.resource(kind).ok_or(())).transpose().ok()?;
    let links: Vec<_> = from
        .kinds
        .iter()
        .filter_map(|kind| kind.parameter(name))
        .filter(|link| link.kind == ParameterKind::Reference)
        .collect();
    let is_anchor = |link: &&Parameter| {
        from.anchor.is_some_and(|anchor| {
            anchor.paths == link.paths && matches!(link.paths.as_slice(), [path] if !path.repeats)
        })
    };
    let is_own = !links.is_empty() && links.iter().all(is_anchor) && only.is_none_or(|kind| kind.is("Patient"));
    let mut kinds: Vec<_> = match only {
        _ if links.is_empty() => return None,
        _ if is_own => vec![definitions.resource("Patient")?],
        Some(kind) => vec![kind],
        None => links.iter().flat_map(|link| definitions.targets(link)).collect(),
    };
    kinds.sort_unstable_by_key(|kind| kind.index());
    kinds.dedup();
    // A server tries only the types that have the next parameter.
    let next = rest.split([':', '.']).next().unwrap_or_default();
    if kinds.iter().any(|kind| kind.parameter(next).is_some()) {
        kinds.retain(|kind| kind.parameter(next).is_some());
    }
    Some((Position { kinds, at_own_patient: is_own, anchor: None }, rest, is_own))
}

/// Whether a chain's last name tests yet other resources, such as the members of a List or Group.
fn reaches_further(position: &Position, name: &str) -> bool {
    let (stem, modifier) = name.split_once(':').unwrap_or((name, ""));
    let is_reference = || {
        position.kinds.iter().filter_map(|kind| kind.parameter(stem)).any(|own| own.kind == ParameterKind::Reference)
    };
    ["_has", "_in", "_list", "_filter", "_query"].iter().any(|special| special.eq_ignore_ascii_case(stem))
        || (["in", "not-in", "above", "below"].iter().any(|special| special.eq_ignore_ascii_case(modifier))
            && is_reference())
}

fn check_reached(judge: &Judge<'_>, kind: ResourceType, is_own: bool, name: &str) -> Result<(), Denial> {
    let reaches = format!("The parameter {} tests {kind} resources", excerpt(name));
    let access = judge
        .require(kind, Letters::S)
        .map_err(|denial| Denial { text: format!("{reaches}. {}", denial.text), ..denial })?;
    if access.confinement().is_none_or(|confinement| is_own && confinement.covers_compartment()) {
        return Ok(());
    }
    Err(Reason::Outside.because(format!(
        "{reaches} that may lie outside the token's reach. Search for them first, then by their ids."
    )))
}
