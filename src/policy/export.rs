//! Bulk export: the kick-off, and the sealed links to its status and files.

use std::rc::Rc;

use super::judge::Judge;
use super::{Answer, Body, Denial, Plan, Reason, operation, search};
use crate::fhir::definitions::ResourceType;
use crate::fhir::interaction::{Method, Unclassified};
use crate::fhir::query::{Param, Query};
use crate::scope::Letters;
use crate::screen::Expect;
use crate::seal::{self, Sealer};

/// Outside the compartment, but part of a patient's export as the records refer to them.
const REFERRED_TO: [&str; 3] = ["Practitioner", "Organization", "Device"];

/// `level` is Patient or Group, or `None` for the system.
pub(super) fn kick_off(judge: &Judge<'_>, level: Option<ResourceType>, url: Query<'_>) -> Result<Plan, Denial> {
    let grant = judge.grant;
    let exportable = |kind: &ResourceType| grant.access(*kind, Letters::R).is_full();
    if !grant.definitions().resources().any(|kind| exportable(&kind)) {
        return Err(
            judge.needs("An export cannot be confined to a patient or a constraint, so it", "system/*.r".into())
        );
    }
    let sealer = sealer(judge)?;
    // A server that is sent a body may read that alone.
    let unread =
        if judge.request.method == Method::Post && judge.request.body != Body::Absent { url.iter().len() } else { 0 };
    let plan = operation::with_inputs(judge, url, |inputs| {
        for filter in inputs.named("_typeFilter").flat_map(|param| filters(&param.value)) {
            let (name, query) = filter.split_once('?').unwrap_or((filter, ""));
            let kind = resource(judge, name)?;
            judge.require_full(kind, Letters::R, "An export")?;
            search::examine_unseen(judge, kind, &Query::parse(query)?, "A `_typeFilter`")?;
        }
        let named = inputs.named("_type").flat_map(Param::values).map(|name| resource(judge, name));
        let named = named.collect::<Result<Vec<_>, _>>()?;
        named.iter().try_for_each(|kind| judge.require_full(*kind, Letters::R, "An export"))?;
        if !inputs.iter().skip(unread).any(|param| param.name == "_type") && !grant.everywhere(Letters::R) {
            let types = if named.is_empty() { granted_types(judge, level)? } else { named };
            inputs.push("_type", &types.into_iter().map(ResourceType::name).collect::<Vec<_>>().join(","));
        }
        Ok(Answer::Screen(Expect::Export(Box::new(sealer.clone()))))
    });
    Ok(Plan { is_async: true, ..plan? })
}

/// What to fill a missing `_type` with.
fn granted_types(judge: &Judge<'_>, level: Option<ResourceType>) -> Result<Vec<ResourceType>, Denial> {
    let fits = |kind: ResourceType| match level {
        None => !kind.is("Binary") && !kind.is("Parameters"),
        Some(_) => kind.compartment().next().is_some() || REFERRED_TO.contains(&kind.name()),
    };
    let is_granted = |kind: &ResourceType| fits(*kind) && judge.grant.access(*kind, Letters::R).is_full();
    let types: Vec<_> = judge.grant.definitions().resources().filter(is_granted).collect();
    if types.is_empty() {
        let what = "This export has no `_type`, and the scopes name no type to fill it with. It";
        return Err(judge.needs(what, "system/Patient.r".into()));
    }
    Ok(types)
}

/// A request to a sealed link. `query` is without the seal.
#[inline(never)]
pub(super) fn follow(judge: &Judge<'_>, query: &str, subject: &str, mac: &str) -> Result<Plan, Denial> {
    let (request, sealer) = (judge.request, sealer(judge)?);
    let path = request.location.map_or(request.path, |location| location.rest);
    if !sealer.opens(&format!("{path}?{query}"), subject, mac) {
        return Err(Reason::Outside.because(
            "This export link was changed, or is another client's. Use it \
             unchanged, as the client that started the job.",
        ));
    }
    let answer = match (request.method, subject) {
        (Method::Get | Method::Head | Method::Delete, seal::STATUS) => Answer::Screen(Expect::Export(Box::new(sealer))),
        (Method::Get | Method::Head, seal::FILE) => Answer::Private,
        (Method::Get | Method::Head, name) => {
            judge.require_full(resource(judge, name)?, Letters::R, "An export's file").map(|()| Answer::Private)?
        }
        _ => return Err(Unclassified::NoSuchInteraction.into()),
    };
    Ok(Plan { query: Some(query.to_owned()), answer, ..Plan::default() })
}

fn sealer(judge: &Judge<'_>) -> Result<Sealer, Denial> {
    let refuse = |text| Reason::Unsupported.because(text);
    if judge.names.is_some() {
        return Err(refuse("An export cannot be started from a Bundle. Send it by itself."));
    }
    let secrets = judge
        .settings
        .link_secrets
        .clone()
        .ok_or_else(|| refuse("Bulk export is off. The operator turns it on with bulk_export.link_secret."))?;
    let client = judge.caller.client.ok_or_else(|| {
        refuse("An export is bound to its client, but the token names none. Check issuers[].claims.client.")
    })?;
    let host = judge.request.headers.host.unwrap_or_default().to_owned();
    Ok(Sealer {
        secrets,
        issuer: judge.caller.issuer.to_owned(),
        client: client.to_owned(),
        site: Rc::clone(&judge.grant.site),
        host,
    })
}

fn resource(judge: &Judge<'_>, name: &str) -> Result<ResourceType, Denial> {
    Ok(judge.grant.definitions().resource(name.trim()).ok_or(Unclassified::UnknownType(name))?)
}

/// A value may hold several filters. A comma starts a new one only if `Type?` follows it.
fn filters(value: &str) -> impl Iterator<Item = &str> {
    let starts_filter =
        |rest: &str| rest.trim_start().trim_start_matches(|each: char| each.is_ascii_alphabetic()).starts_with('?');
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = text.match_indices(',').map(|(at, _)| at).find(|at| text.get(at + 1..).is_some_and(starts_filter));
        rest = end.and_then(|at| text.get(at + 1..));
        text.get(..end.unwrap_or(text.len()))
    })
}
