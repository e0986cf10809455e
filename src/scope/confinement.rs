//! Which resources of a type a confined grant reaches.

use std::borrow::Cow;

use super::{Grant, Role, Term};
use crate::fhir::definitions::{Definitions, ResourceType};
use crate::fhir::json::{Json, Unclear};
use crate::fhir::reference::Reference;

const SECURITY_CONTEXT: &[&str] = &["securityContext"];

#[derive(Debug)]
pub struct Confinement {
    pub kind: ResourceType,
    /// A resource must meet one clause of every layer: the scopes are a layer, and so is each limit.
    pub layers: Vec<Vec<Clause>>,
    /// A resource may meet none of these constraints.
    pub excluded: Vec<Vec<Term>>,
}

/// What one scope asks of a resource.
#[derive(Debug)]
pub struct Clause {
    pub patient: bool,
    pub terms: Vec<Term>,
}

/// A resource to be judged.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub json: Json<'a>,
    /// The id that it has or will have, which for a create is not the one in its text.
    pub id: Option<&'a str>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Read,
    /// The resource must also be nobody else's.
    Write,
}

/// What is known of the resources that a candidate refers to.
pub trait Links {
    /// Whether the token may read this resource of the same server.
    fn is_readable(&self, reference: Reference<'_>) -> bool;

    /// The entry of the same transaction that has this `urn:` name. Its id is empty if it has none yet.
    fn alias(&self, _name: &str) -> Option<Reference<'_>> {
        None
    }
}

impl<'a> Candidate<'a> {
    /// A resource's type and id, as its text gives them.
    pub fn identify(json: Json<'a>, definitions: &'static Definitions) -> Option<(ResourceType, Option<Cow<'a, str>>)> {
        let [kind, id] = json.pick(["resourceType", "id"]).ok()?;
        Some((definitions.resource(&kind?.text()?)?, id.and_then(Json::text)))
    }
}

impl Clause {
    pub(super) fn is_open(&self) -> bool {
        !self.patient && self.terms.is_empty()
    }
}

impl Confinement {
    /// Whether only the token's own patients' resources are reached.
    pub fn is_for_patient(&self) -> bool {
        self.layers.iter().any(|clauses| clauses.iter().all(|clause| clause.patient))
    }

    /// Whether all of the own patients' resources are reached.
    #[inline]
    pub fn covers_compartment(&self) -> bool {
        self.excluded.is_empty()
            && self.layers.iter().all(|clauses| clauses.iter().any(|clause| clause.terms.is_empty()))
    }

    /// Those of the scopes, the limits and the denials.
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.layers.iter().flatten().flat_map(|clause| &clause.terms).chain(self.excluded.iter().flatten())
    }

    /// The elements on which the verdict depends, and whether a summary has each.
    pub fn evidence<'a>(&'a self, grant: &'a Grant) -> Vec<(&'a [&'a str], bool)> {
        let by_patient = self.layers.iter().flatten().any(|clause| clause.patient);
        let own = grant.compartment.paths(self.kind).iter().copied().filter(|_| by_patient);
        let mut evidence = Vec::new();
        for path in own.chain(self.terms().flat_map(|term| &term.parameter.paths)) {
            let element = (path.keys.as_slice(), path.in_summary);
            if !evidence.contains(&element) {
                evidence.push(element);
            }
        }
        evidence.extend((by_patient && self.kind.is("Binary")).then_some((SECURITY_CONTEXT, true)));
        evidence
    }

    #[inline(always)]
    pub(super) fn by_id(&self, grant: &Grant, id: &str) -> Option<bool> {
        let own = self.kind.is("Patient").then(|| grant.is_own_patient(id));
        if own == Some(true) && self.covers_compartment() { own } else { self.by_id_in_every_layer(own, id) }
    }

    /// `own` is whether the resource is one of the token's patients, if it is a Patient.
    #[inline(never)]
    fn by_id_in_every_layer(&self, own: Option<bool>, id: &str) -> Option<bool> {
        let terms = |terms: &[Term]| all_of(terms.iter().map(|term| term.by_id(Some(id))));
        let fails = |clause: &Clause| {
            all_of([if clause.patient { own } else { Some(true) }, terms(&clause.terms)]).map(|met| !met)
        };
        let layers = self.layers.iter().map(|clauses| all_of(clauses.iter().map(fails)).map(|all_fail| !all_fail));
        all_of(layers.chain(self.excluded.iter().map(|each| terms(each).map(|met| !met))))
    }

    pub fn admits(
        &self,
        grant: &Grant,
        candidate: Candidate<'_>,
        purpose: Purpose,
        links: &dyn Links,
    ) -> Result<bool, Unclear> {
        let meets =
            |terms: &[Term]| terms.iter().try_fold(true, |all, term| Ok(all && term.matches(candidate, &grant.site)?));
        for terms in &self.excluded {
            if meets(terms)? {
                return Ok(false);
            }
        }
        let mut owned = None;
        let mut is_own = || {
            *owned.get_or_insert_with(|| Owner { grant, links, kind: self.kind }.owns(candidate, purpose) == Ok(true))
        };
        // A clause that cannot be evaluated is not met, but another may be.
        Ok(self.layers.iter().all(|clauses| {
            clauses.iter().any(|clause| meets(&clause.terms) == Ok(true) && (!clause.patient || is_own()))
        }))
    }
}

/// AND over verdicts of which some may be unknown.
fn all_of(verdicts: impl IntoIterator<Item = Option<bool>>) -> Option<bool> {
    let mut all = Some(true);
    for verdict in verdicts {
        match verdict {
            Some(false) => return verdict,
            None => all = None,
            Some(true) => {}
        }
    }
    all
}

/// Tells whether resources of one type are in the compartment of the token's patients.
struct Owner<'a> {
    grant: &'a Grant,
    links: &'a dyn Links,
    kind: ResourceType,
}

impl Owner<'_> {
    fn owns(&self, candidate: Candidate<'_>, purpose: Purpose) -> Result<bool, Unclear> {
        let json = candidate.json;
        if purpose == Purpose::Write && self.names_another_patient(json)? {
            return Ok(false);
        }
        match self.grant.compartment.role(self.kind) {
            Role::Patient => Ok(candidate.id.is_some_and(|id| self.grant.is_own_patient(id))),
            Role::Member => self.any_member(json, &mut |target| self.grant.is_own(target)),
            Role::Provenance => self.owns_provenance(json, purpose),
            Role::Binary => self.any_reference(json, SECURITY_CONTEXT, &mut |target| {
                self.vouches(target) && (purpose == Purpose::Read || !self.is_shared(target))
            }),
            Role::Shared | Role::Closed => Ok(false),
        }
    }

    fn owns_provenance(&self, json: Json<'_>, purpose: Purpose) -> Result<bool, Unclear> {
        if self.names_another_patient(json)? {
            return Ok(false);
        }
        let personal = self.any_member(json, &mut |target| !self.is_shared(target))?;
        if purpose == Purpose::Write {
            // It would show beside each of its targets.
            let mut all_own = personal;
            self.any_member(json, &mut |target| {
                all_own &= self.is_shared(target) || self.vouches(target);
                false
            })?;
            return Ok(all_own);
        }
        // A Practitioner among the targets does not open a Provenance that is also about records.
        Ok(self.any_member(json, &mut |target| self.grant.is_own(target))?
            || self.any_member(json, &mut |target| self.is_shared(target) != personal && self.vouches(target))?)
    }

    fn vouches(&self, target: Reference<'_>) -> bool {
        self.grant.is_own(target) || (self.grant.site.holds(target) && self.links.is_readable(target))
    }

    fn is_shared(&self, target: Reference<'_>) -> bool {
        self.grant
            .definitions()
            .resource(target.kind)
            .is_some_and(|kind| self.grant.compartment.role(kind) == Role::Shared)
    }

    fn any_member(&self, json: Json<'_>, test: &mut dyn FnMut(Reference<'_>) -> bool) -> Result<bool, Unclear> {
        let paths = self.grant.compartment.paths(self.kind);
        paths.iter().try_fold(false, |found, path| Ok(found || self.any_reference(json, &path.keys, test)?))
    }

    fn any_reference(
        &self,
        json: Json<'_>,
        keys: &[&str],
        test: &mut dyn FnMut(Reference<'_>) -> bool,
    ) -> Result<bool, Unclear> {
        json.any(keys, &mut |element| {
            let text = element.text_of("reference")?;
            Ok(text.as_deref().and_then(|text| self.target(text)).is_some_and(&mut *test))
        })
    }

    fn target<'t>(&'t self, text: &'t str) -> Option<Reference<'t>> {
        Reference::parse(text).or_else(|| self.links.alias(text))
    }

    /// Whether a compartment element names, or could be read as naming, a patient who is not the token's.
    fn names_another_patient(&self, json: Json<'_>) -> Result<bool, Unclear> {
        let compartment = &self.grant.compartment;
        let about = compartment.narrowing(self.kind).filter(|_| compartment.role(self.kind) == Role::Member);
        compartment.paths(self.kind).iter().try_fold(false, |found, path| {
            let is_subject = !path.repeats && about.is_some_and(|parameter| parameter.paths.contains(path));
            Ok(found || json.any(&path.keys, &mut |element| self.may_be_another_patient(json, element, is_subject))?)
        })
    }

    fn may_be_another_patient(&self, resource: Json<'_>, element: Json<'_>, is_subject: bool) -> Result<bool, Unclear> {
        let Some(text) = element.text_of("reference")? else {
            // Some servers resolve an identifier.
            let is_patient = element.text_of("type")?.map_or(is_subject, |kind| kind.ends_with("Patient"));
            return Ok(!element.is_object() || (is_patient && element.get("identifier")?.is_some()));
        };
        if let Some(target) = self.target(&text) {
            let is_known = self.grant.definitions().resource(target.kind).is_some();
            return Ok(!is_known || (target.kind == "Patient" && !self.grant.is_own(target)));
        }
        if text.starts_with('#') {
            return resource
                .any(&["contained", "resourceType"], &mut |kind| Ok(kind.text().is_none_or(|kind| kind == "Patient")));
        }
        // A conditional reference to another type is judged as a search. All else does not parse.
        let searched = text.split_once('?').and_then(|(kind, _)| self.grant.definitions().resource(kind));
        Ok(searched.is_none_or(|kind| kind.is("Patient")))
    }
}
