//! Batches and transactions. Each entry is judged as the request that it stands for.

mod entry;
mod names;

use std::borrow::Cow;

use entry::Entry;
use foldhash::HashSet;
pub(super) use names::Names;

use super::body::{self, Inspected};
use super::judge::Judge;
use super::{Answer, Body, BodyPlan, Denial, Plan, Reason, write};
use crate::fhir::BUNDLE_MEMBERS;
use crate::fhir::json::{self, Json};
use crate::fhir::media::FHIR_JSON;
use crate::fhir::query::Query;
use crate::scope::Letters;
use crate::screen::{Expect, Slot};

#[inline(never)]
pub(super) fn bundle(judge: &Judge<'_>, query: &Query<'_>) -> Result<Plan, Denial> {
    if !judge.request.headers.media().is_json() && judge.request.body != Body::Absent {
        return Err(body::unreadable(FHIR_JSON));
    }
    judge.screened(query, Expect::Outcome)?;
    if let Some(provenance) = judge.request.headers.provenance {
        write::check_provenance(judge, provenance)?;
    }
    // A server may apply the Bundle's own parameters to every entry.
    let mut query = query.clone();
    query.remove(|param| !param.is_any(&["_format", "_pretty"]) && !judge.grant.everywhere(Letters::RS));
    let bytes = match judge.request.body {
        Body::Absent => {
            return Err(
                Reason::Malformed.because("A POST to the base needs a batch or transaction Bundle as its body.")
            );
        }
        Body::Pending => return Ok(Plan { body: BodyPlan::Inspect, ..Plan::sending(&query, Answer::Undecided) }),
        Body::Present(bytes) => bytes,
    };
    let mut references = HashSet::default();
    let inspected = Inspected::read_with(bytes, &mut |key, text| {
        if key == "reference" && !text.starts_with("urn:") {
            references.extend(names::spellings(text));
        }
    })?;
    let root = inspected.root();
    let (is_transaction, listed) = read_envelope(judge, root)?;
    let entries: Vec<_> = listed.iter().map(|json| Entry::read(judge, *json)).collect();
    let names = Names::new(judge.grant, &entries, is_transaction, references)?;

    let (mut slots, mut sent, mut changed) = (Vec::new(), Vec::new(), false);
    for (at, entry) in entries.iter().enumerate() {
        let (verdict, stands) = judge.lookups.settles(|| entry.as_ref().map_err(Denial::clone)?.decide(judge, &names));
        match verdict {
            Ok((text, expect)) => {
                changed |= matches!(text, Cow::Owned(_));
                sent.push(text);
                slots.push(Slot::Sent(expect));
            }
            Err(denial) if is_transaction && stands => {
                judge.lookups.abandon();
                return Err(Denial { text: format!("Bundle.entry[{at}]: {}", denial.text), ..denial });
            }
            Err(denial) => {
                changed = true;
                slots.push(Slot::Refused(Slot::refusal(&denial.reason.status().to_string(), &denial.outcome())));
            }
        }
    }
    if sent.is_empty() && !slots.is_empty() {
        return Ok(Plan { answer: Answer::Local(FHIR_JSON, all_refused(&slots)), ..Plan::default() });
    }
    let body = if changed {
        BodyPlan::Replace(json::edited(root, &[("entry", Some(&json::array(sent)))]))
    } else {
        BodyPlan::Pass
    };
    Ok(Plan { body, ..Plan::sending(&query, Answer::Screen(Expect::Batch(slots.into()))) })
}

/// Whether the Bundle is a transaction, and its entries.
fn read_envelope<'a>(judge: &Judge<'_>, root: Json<'a>) -> Result<(bool, Vec<Json<'a>>), Denial> {
    let is_transaction = match (
        body::text_of(root, "resourceType")?.as_deref(),
        body::text_of(root, "type")?.as_deref(),
    ) {
        (Some("Bundle"), Some("transaction")) => true,
        (Some("Bundle"), Some("batch")) => false,
        _ => return Err(Reason::Malformed.because("A POST to the base needs a Bundle of type batch or transaction.")),
    };
    body::check_keys(root, "Bundle", |key| {
        matches!(key, "entry" | "signature") || BUNDLE_MEMBERS.contains(&key.trim_start_matches('_'))
    })?;
    let list = root.get("entry").ok().flatten();
    if list.is_some_and(|list| !list.is_array()) {
        return Err(Reason::Malformed.because("Bundle.entry must be an array."));
    }
    let limit = judge.settings.max_entries;
    let entries: Vec<_> = list.into_iter().flat_map(Json::items).take(limit + 1).collect();
    if entries.len() > limit {
        return Err(Reason::TooLarge
            .because(format!("The Bundle has more than {limit} entries (limits.bundle_entries). Split it.")));
    }
    Ok((is_transaction, entries))
}

fn all_refused(slots: &[Slot]) -> String {
    let answers: Vec<_> = slots
        .iter()
        .filter_map(|slot| if let Slot::Refused(answer) = slot { Some(answer.as_str()) } else { None })
        .collect();
    format!(r#"{{"resourceType":"Bundle","type":"batch-response","entry":[{}]}}"#, answers.join(","))
}
