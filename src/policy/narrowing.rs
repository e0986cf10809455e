//! ANDs a confinement onto a search, adding nothing that is there already.

use super::judge::{Judge, MAX_LINKS};
use super::{Denial, Reason};
use crate::fhir::definitions::{Parameter, ParameterKind, ResourceType};
use crate::fhir::outcome::excerpt;
use crate::fhir::query::{Param, Query};
use crate::fhir::reference::{Reference, is_id};
use crate::scope::{Access, Clause, Grant, Role, Term};
use crate::screen::Required;

#[derive(Default)]
pub(super) struct Narrowing {
    pub additions: Vec<(&'static str, String)>,
    /// What the server must apply, added or not, for every match to lie inside the grant.
    pub relied_on: Vec<Required>,
    /// The query cannot say all that the grant does, so some matches may be dropped.
    pub partial: bool,
    /// The parameter that ties every match to one of the token's patients.
    pub anchor: Option<&'static Parameter>,
}

/// `compartment` is the Patient that a compartment URL names.
pub(super) fn narrow(
    judge: &Judge<'_>,
    access: &Access,
    compartment: Option<&str>,
    query: &Query<'_>,
) -> Result<Narrowing, Denial> {
    let Some(confinement) = access.confinement() else {
        return Ok(Narrowing::default());
    };
    let (grant, kind) = (judge.grant, confinement.kind);
    if confinement.is_for_patient() {
        let in_query =
            query.iter().flat_map(|param| param.values().filter_map(|value| named_patient(grant, kind, param, value)));
        if let Some(other) = compartment.into_iter().chain(in_query).find(|id| !grant.is_own_patient(id)) {
            return Err(Reason::Outside.because(format!(
                "The search names the patient {}, who is not the token's. Search for its own.",
                excerpt(other)
            )));
        }
    }
    let mut narrowing = Narrowing { partial: !confinement.excluded.is_empty(), ..Narrowing::default() };
    let mut has_patient = narrowing.find_patient(judge, kind, compartment, query);
    for clauses in &confinement.layers {
        if !has_patient && clauses.iter().all(|clause| clause.patient) {
            has_patient = narrowing.add_patient(grant, kind);
        }
        narrowing.add_constraints(clauses, has_patient, query);
    }
    Ok(narrowing)
}

impl Narrowing {
    pub fn apply(&self, query: &mut Query<'_>) {
        self.additions.iter().for_each(|(name, value)| query.push(name, value));
    }

    fn add(&mut self, name: &'static str, value: String) {
        self.rely_on(name, &value);
        self.additions.push((name, value));
    }

    fn rely_on(&mut self, name: &str, value: &str) {
        self.relied_on.push(Required { name: Some(name.to_owned()), value: value.to_owned() });
    }

    /// Whether the request keeps to the token's patients as it is.
    fn find_patient(
        &mut self,
        judge: &Judge<'_>,
        kind: ResourceType,
        compartment: Option<&str>,
        query: &Query<'_>,
    ) -> bool {
        let grant = judge.grant;
        if let Some(param) = query.iter().find(|param| keeps_to_own(grant, kind, param)) {
            self.anchor = kind.parameter(param.stem());
            self.rely_on(param.stem(), &param.value);
        } else if let Some(id) =
            compartment.filter(|id| grant.is_own_patient(id) && grant.compartment.role(kind) == Role::Member)
        {
            self.relied_on.push(Required { name: None, value: format!("Patient/{id}") });
        } else if query
            .iter()
            .find(|param| links_of(grant, kind, param).is_some())
            .is_some_and(|param| keeps_to_readable(judge, kind, param))
        {
            // A Provenance may have other targets that hide it.
            self.partial = true;
        } else {
            return false;
        }
        true
    }

    fn add_patient(&mut self, grant: &Grant, kind: ResourceType) -> bool {
        let (parameter, prefix) = match grant.compartment.role(kind) {
            Role::Patient => (kind.parameter("_id"), ""),
            _ => (grant.compartment.narrowing(kind), "Patient/"),
        };
        self.anchor = parameter;
        let patients: Vec<_> = grant.patients.iter().map(|id| format!("{prefix}{id}")).collect();
        parameter.map(|parameter| self.add(parameter.name, patients.join(","))).is_some()
    }

    /// Narrows by one layer, whose clauses are alternatives.
    fn add_constraints(&mut self, clauses: &[Clause], has_patient: bool, query: &Query<'_>) {
        let reachable = |clause: &Clause| has_patient || !clause.patient;
        if clauses.iter().any(|clause| reachable(clause) && clause.terms.is_empty()) {
            return;
        }
        let implied = |name: &str, allowed: &[&str]| {
            query
                .iter()
                .find(|param| param.name == name && param.values().all(|value| allowed.binary_search(&value).is_ok()))
        };
        let implies = |term: &Term| implied(term.parameter.name, &sorted(term.values()));
        let met = |clause: &Clause| clause.terms.iter().map(implies).collect::<Option<Vec<_>>>();
        if let Some(params) = clauses.iter().filter(|clause| reachable(clause)).find_map(met) {
            return params.iter().for_each(|param| self.rely_on(&param.name, &param.value));
        }
        let Some((first, others)) = clauses.split_first() else {
            return;
        };
        for term in &first.terms {
            let name = term.parameter.name;
            let alike = others.iter().map(|clause| clause.terms.iter().find(|other| other.parameter.name == name));
            let Some(alike) = alike.collect::<Option<Vec<_>>>() else {
                continue;
            };
            let allowed = sorted(alike.into_iter().chain([term]).flat_map(Term::values));
            match implied(name, &allowed) {
                Some(param) => self.rely_on(name, &param.value),
                None => self.add(name, allowed.join(",")),
            }
        }
        let names = |clause: &Clause| clause.terms.iter().map(|term| term.parameter.name).collect::<Vec<_>>();
        let is_one_list = first.terms.len() == 1 && others.iter().all(|clause| names(clause) == names(first));
        self.partial |= !(clauses.iter().all(reachable) && (others.is_empty() || is_one_list));
    }
}

fn sorted<'a>(values: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable();
    values.dedup();
    values
}

/// The patient that a value names or is most likely meant to. One on another server comes as its URL.
fn named_patient<'a>(grant: &Grant, kind: ResourceType, param: &Param<'_>, value: &'a str) -> Option<&'a str> {
    if kind.is("Patient") && param.name == "_id" {
        return Some(value.strip_prefix("Patient/").unwrap_or(value)).filter(|id| !id.is_empty());
    }
    let (name, is_typed) = param.name.strip_suffix(":Patient").map_or((&*param.name, false), |name| (name, true));
    let parameter = kind.parameter(name).filter(|parameter| parameter.kind == ParameterKind::Reference)?;
    match Reference::parse(value) {
        Some(target) => (target.kind == "Patient").then_some(if grant.site.holds(target) { target.id } else { value }),
        None => {
            Some(value).filter(|id| is_id(id) && (is_typed || parameter.targets_only_patients() || name == "subject"))
        }
    }
}

/// Whether this parameter alone lets nothing match that is outside the patients' compartments.
fn keeps_to_own(grant: &Grant, kind: ResourceType, param: &Param<'_>) -> bool {
    let Some(parameter) = kind.parameter(param.stem()) else {
        return false;
    };
    let is_patient = kind.is("Patient");
    let confines = if is_patient { param.name == "_id" } else { grant.compartment.confines(kind, parameter) };
    // A bare id given to `subject` would match a Group of that id too.
    let is_certain =
        |value: &str| is_patient || parameter.targets_only_patients() || param.name.contains(':') || !is_id(value);
    confines
        && param.values().all(|value| {
            is_certain(value) && named_patient(grant, kind, param, value).is_some_and(|id| grant.is_own_patient(id))
        })
}

/// For a type that is judged by what it refers to: the prefix that makes this parameter's values addresses.
fn links_of(grant: &Grant, kind: ResourceType, param: &Param<'_>) -> Option<String> {
    match (grant.compartment.role(kind), &*param.name) {
        (Role::Provenance | Role::Binary, "_id") => Some(format!("{kind}/")),
        (Role::Provenance, "target") => Some(String::new()),
        (Role::Provenance, name) => name.strip_prefix("target:").map(|target| format!("{target}/")),
        _ => None,
    }
}

/// Whether the parameter names a few resources only, which pre-reads show to be readable and not shared.
fn keeps_to_readable(judge: &Judge<'_>, kind: ResourceType, param: &Param<'_>) -> bool {
    let (grant, prefix) = (judge.grant, links_of(judge.grant, kind, param).unwrap_or_default());
    let is_personal = |target: &Reference<'_>| {
        grant.definitions().resource(target.kind).is_some_and(|kind| grant.compartment.role(kind) != Role::Shared)
    };
    let is_readable = |value: &&str| {
        grant
            .site
            .resolve(&format!("{prefix}{value}"))
            .filter(is_personal)
            .is_some_and(|target| judge.is_readable(target))
    };
    let count = param.values().count();
    count <= MAX_LINKS && param.values().filter(is_readable).count() == count
}
