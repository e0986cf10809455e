//! The union of a token's scopes, under the operator's rules.

use std::cell::RefCell;
use std::rc::Rc;

use super::constraint::Constraint;
use super::grammar::ScopeError;
use super::{Access, Clause, Compartment, Confinement, Context, Lack, Letters, Role, Scope, Vocabulary};
use crate::fhir::definitions::{Definitions, ResourceType};
use crate::fhir::outcome::excerpt;
use crate::fhir::reference::Reference;
use crate::fhir::site::Site;
use crate::fhir::text::same;

/// A refusal lists no more ignored scopes than this.
const MAX_IGNORED: usize = 5;
const MAX_RECENT: usize = 4;
const FHIR_USER: &str = "fhirUser";

pub struct Grant {
    pub compartment: Rc<Compartment>,
    pub site: Rc<Site>,
    pub patients: Vec<String>,
    /// Scopes that grant nothing, each with the reason.
    pub ignored: Vec<String>,
    scopes: Vec<Rc<Scope>>,
    rules: Vec<Rc<Rule>>,
    user_is_patient: bool,
    /// The letters that hold for every resource of every type.
    everywhere: Letters,
    /// Answers of [`Self::access`], as a token is used for the same few things again and again.
    recent: RefCell<Vec<(ResourceType, Letters, Access)>>,
}

/// Who is asking.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub grant: &'a Rc<Grant>,
    pub issuer: &'a str,
    pub client: Option<&'a str>,
    pub in_tenant: bool,
}

/// What a token says of whoever holds it.
#[derive(Default)]
pub struct Holder {
    pub patients: Vec<String>,
    pub user: Option<User>,
    /// `user/` scopes grant nothing without a user.
    pub needs_user: bool,
}

pub struct User {
    /// The user's own resource, if it is on this server.
    pub resource: Option<(ResourceType, String)>,
    /// A Patient, RelatedPerson or Person.
    pub is_patient: bool,
}

/// An operator's rule that applies to this token.
#[derive(Debug, Default)]
pub struct Rule {
    pub grant: Vec<Rc<Scope>>,
    pub limit: Option<Vec<Rc<Scope>>>,
    pub deny: Vec<Rc<Scope>>,
}

impl Grant {
    pub fn new<'a>(
        compartment: Rc<Compartment>,
        site: Rc<Site>,
        words: impl Iterator<Item = &'a str>,
        vocabulary: &Vocabulary,
        holder: Holder,
        rules: Vec<Rc<Rule>>,
    ) -> Self {
        let (mut scopes, mut ignored) = (Vec::with_capacity(16), Vec::new());
        let mut ignore = |word, why: &dyn std::fmt::Display| {
            if ignored.len() < MAX_IGNORED {
                ignored.push(format!("{} ({why})", excerpt(word)));
            }
        };
        for word in words {
            match vocabulary.meaning(word) {
                Ok(scope) if scope.context == Context::User && holder.needs_user && holder.user.is_none() => {
                    ignore(word, &"the token has no fhirUser claim");
                }
                Ok(scope) => scopes.push(scope),
                Err(ScopeError::NotForResources) if vocabulary.spelling.without_prefix(word) == FHIR_USER => {
                    scopes.extend(holder.user.as_ref().and_then(User::own_read).map(Rc::new));
                }
                Err(ScopeError::NotForResources) => {}
                Err(error) => ignore(word, &error),
            }
        }
        scopes.extend(rules.iter().flat_map(|rule| &rule.grant).cloned());
        let user_is_patient = holder.user.is_some_and(|user| user.is_patient);
        let patients = holder.patients;
        let mut grant = Self {
            compartment,
            site,
            patients,
            ignored,
            scopes,
            rules,
            user_is_patient,
            everywhere: Letters::default(),
            recent: RefCell::default(),
        };
        grant.everywhere = grant.letters_everywhere();
        grant
    }

    pub fn definitions(&self) -> &'static Definitions {
        self.compartment.definitions
    }

    pub fn scopes(&self) -> impl Iterator<Item = &Scope> {
        self.scopes.iter().map(Rc::as_ref)
    }

    /// Whether these letters hold for every resource of every type.
    pub fn everywhere(&self, letters: Letters) -> bool {
        self.everywhere.has(letters)
    }

    /// Whether the verdict on any resource can depend on its content.
    pub fn is_ever_confined(&self) -> bool {
        self.layers().flatten().any(|scope| !self.is_unconfined(scope))
            || self.denials().any(|scope| scope.constraint.is_some())
    }

    /// The context in which this token's scopes are, for suggesting another.
    pub fn usual_context(&self) -> Context {
        let own = self.scopes().find(|scope| &*scope.text != FHIR_USER).map(|scope| scope.context);
        own.unwrap_or(if self.patients.is_empty() { Context::User } else { Context::Patient })
    }

    #[inline]
    pub fn is_own_patient(&self, id: &str) -> bool {
        match self.patients.as_slice() {
            [only] => same(only.as_bytes(), id.as_bytes()),
            several => several.iter().any(|own| own == id),
        }
    }

    pub fn is_own(&self, reference: Reference<'_>) -> bool {
        reference.kind == "Patient" && self.is_own_patient(reference.id) && self.site.holds(reference)
    }

    /// `letter` is a single letter.
    #[inline(always)]
    pub fn access(&self, kind: ResourceType, letter: Letters) -> Access {
        if self.everywhere(letter) {
            return Access::Full;
        }
        if let Some((.., access)) = self.recent.borrow().iter().find(|(own, of, _)| (*own, *of) == (kind, letter)) {
            return access.clone();
        }
        self.remember_access(kind, letter)
    }

    #[inline(never)]
    fn remember_access(&self, kind: ResourceType, letter: Letters) -> Access {
        let (access, mut recent) = (self.access_by(&self.scopes, kind, letter), self.recent.borrow_mut());
        if recent.len() == MAX_RECENT {
            recent.remove(0);
        }
        recent.push((kind, letter, access.clone()));
        access
    }

    /// What the scopes for the patient would reach by themselves.
    pub fn patient_access(&self, kind: ResourceType, letter: Letters) -> Access {
        let scopes: Vec<_> = self.scopes.iter().filter(|scope| self.is_for_patient(scope)).cloned().collect();
        self.access_by(&scopes, kind, letter)
    }

    fn access_by(&self, scopes: &[Rc<Scope>], kind: ResourceType, letter: Letters) -> Access {
        let (mut layers, mut excluded, mut shared) = (Vec::new(), Vec::new(), false);
        for (at, scopes) in std::iter::once(scopes).chain(self.layers().skip(1)).enumerate() {
            match self.clauses(scopes, kind, letter) {
                Ok(None) => {}
                Ok(Some(clauses)) if clauses.iter().any(Clause::is_open) => shared = true,
                Ok(Some(clauses)) => layers.push(clauses),
                Err(Lack::Scope) if at > 0 => return Access::None(Lack::Limited),
                Err(lack) => return Access::None(lack),
            }
        }
        for denial in self.denials().filter(|scope| scope.covers(kind, letter)) {
            match denial.constraint.as_ref().and_then(|constraint| constraint.terms(kind)) {
                Some(terms) => excluded.push(terms),
                None => return Access::None(Lack::Denied),
            }
        }
        match (layers.is_empty() && excluded.is_empty(), shared) {
            (true, false) => Access::Full,
            (true, true) => Access::Shared,
            (false, _) => Access::Confined(Rc::new(Confinement { kind, layers, excluded })),
        }
    }

    /// A close enough measure of the memory that the grant holds.
    pub fn weight(&self) -> usize {
        let scope = |scope: &Rc<Scope>| 128 + scope.text.len() * if scope.constraint.is_some() { 8 } else { 1 };
        let texts = self.patients.iter().chain(&self.ignored).map(|text| 40 + text.len());
        size_of::<Self>() + MAX_RECENT * 128 + self.scopes.iter().map(scope).chain(texts).sum::<usize>()
    }

    /// The scopes, then each ceiling. A request must pass them all.
    fn layers(&self) -> impl Iterator<Item = &[Rc<Scope>]> {
        std::iter::once(self.scopes.as_slice()).chain(self.rules.iter().filter_map(|rule| rule.limit.as_deref()))
    }

    fn denials(&self) -> impl Iterator<Item = &Rc<Scope>> {
        self.rules.iter().flat_map(|rule| &rule.deny)
    }

    fn is_for_patient(&self, scope: &Scope) -> bool {
        scope.context == Context::Patient || (scope.context == Context::User && self.user_is_patient)
    }

    pub fn is_unconfined(&self, scope: &Scope) -> bool {
        let left_to_server = self.compartment.enforced_upstream && !self.patients.is_empty();
        scope.constraint.is_none() && (left_to_server || !self.is_for_patient(scope))
    }

    fn letters_everywhere(&self) -> Letters {
        let of_layer = |scopes: &[Rc<Scope>]| {
            let wildcards = scopes.iter().filter(|scope| scope.kind.is_none() && self.is_unconfined(scope));
            wildcards.fold(Letters::default(), |letters, scope| letters | scope.letters)
        };
        let granted = self.layers().map(of_layer).reduce(Letters::shared_with).unwrap_or_default();
        self.denials().fold(granted, |letters, scope| letters.without(scope.letters))
    }

    /// The ways in which `scopes` give the letter, or `None` if one gives it without confinement.
    fn clauses(&self, scopes: &[Rc<Scope>], kind: ResourceType, letter: Letters) -> Result<Option<Vec<Clause>>, Lack> {
        let covering = || scopes.iter().filter(|scope| scope.covers(kind, letter));
        if covering().any(|scope| self.is_unconfined(scope)) {
            return Ok(None);
        }
        let (mut clauses, mut lack) = (Vec::new(), Lack::Scope);
        for scope in covering() {
            let Some(terms) = scope.constraint.as_ref().map_or(Some(Vec::new()), |constraint| constraint.terms(kind))
            else {
                continue;
            };
            match self.needs_patient(scope, kind, letter) {
                Ok(patient) => clauses.push(Clause { patient, terms }),
                Err(reason) => lack = reason,
            }
        }
        if clauses.iter().any(|clause| clause.patient && clause.terms.is_empty()) {
            clauses.retain(|clause| !clause.patient);
            clauses.push(Clause { patient: true, terms: Vec::new() });
        }
        if clauses.is_empty() { Err(lack) } else { Ok(Some(clauses)) }
    }

    fn needs_patient(&self, scope: &Scope, kind: ResourceType, letter: Letters) -> Result<bool, Lack> {
        match self.compartment.role(kind) {
            _ if !self.is_for_patient(scope) => Ok(false),
            _ if self.patients.is_empty() => Err(Lack::PatientClaim),
            _ if self.compartment.enforced_upstream => Ok(false),
            Role::Shared if Letters::RS.has(letter) => Ok(false),
            Role::Shared => Err(Lack::SharedType),
            Role::Closed => Err(Lack::ClosedType),
            Role::Patient | Role::Member | Role::Provenance | Role::Binary => Ok(true),
        }
    }
}

impl User {
    /// The read that the `fhirUser` scope gives.
    fn own_read(&self) -> Option<Scope> {
        let (kind, id) = self.resource.as_ref()?;
        let constraint = Some(Constraint::on_id(id));
        Some(Scope {
            text: FHIR_USER.into(),
            context: Context::System,
            kind: Some(*kind),
            letters: Letters::R,
            constraint,
        })
    }
}
