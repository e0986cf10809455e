//! Hands a request to its family of interactions, and holds what the families share.

use std::cell::{Cell, RefCell};

use super::batch::Names;
use super::lookups::Found;
use super::{Answer, Denial, Lookups, Plan, Reason, Request, Settings, batch, operation, read, search, write};
use crate::fhir::definitions::ResourceType;
use crate::fhir::interaction::{Instance, Interaction};
use crate::fhir::json::Json;
use crate::fhir::media::format_is_json;
use crate::fhir::query::Query;
use crate::fhir::reference::Reference;
use crate::scope::{Access, Caller, Candidate, Context, Grant, Lack, Letters, Links, Purpose};
use crate::screen::{Expect, Vouched};

/// How many resources are pre-read on behalf of one Provenance or Binary.
pub(super) const MAX_LINKS: usize = 8;
/// A Provenance of a Binary of a DocumentReference is as far as links are followed.
const MAX_LINK_DEPTH: usize = 3;

pub(super) struct Judge<'a> {
    pub settings: &'a Settings,
    pub request: &'a Request<'a>,
    pub caller: Caller<'a>,
    pub grant: &'a Grant,
    pub lookups: &'a Lookups,
    /// Set for an entry of a Bundle.
    pub names: Option<&'a Names<'a>>,
    vouched: RefCell<Vec<String>>,
}

impl<'a> Judge<'a> {
    pub fn new(settings: &'a Settings, request: &'a Request<'a>, caller: Caller<'a>, lookups: &'a Lookups) -> Self {
        Self { settings, request, caller, grant: caller.grant, lookups, names: None, vouched: RefCell::default() }
    }

    #[inline(always)]
    pub fn decide(&self) -> Result<Plan, Denial> {
        let location = self.request.location.ok_or_else(|| {
            Reason::Unsupported
                .because("The path lies outside the FHIR base. Check it, or have it added to public_paths.")
        })?;
        let interaction = Interaction::classify(self.grant.definitions(), self.request.method, location.rest)?;
        let query = Query::parse(self.request.query)?;
        if !query.is_empty() || self.request.headers.cascades {
            self.check_everywhere(&query)?;
        }
        match interaction {
            Interaction::Capabilities | Interaction::SmartConfiguration => super::discovery(self.request),
            Interaction::Read(instance) => read::read(self, instance, None, query),
            Interaction::VersionRead(instance, version) => read::read(self, instance, Some(version), query),
            Interaction::InstanceHistory(instance) => read::history(self, instance, query),
            Interaction::History(kind) => search::history(self, kind, query),
            Interaction::Search { kind, compartment } => search::search(self, kind, compartment, query),
            Interaction::Create(kind) => write::write(self, None, kind, None, query),
            Interaction::Change(change, kind, id) => write::write(self, Some(change), kind, id, query),
            Interaction::Bundle => batch::bundle(self, &query),
            Interaction::Operation(operation) => operation::operation(self, operation, query),
        }
    }

    /// Parameters that change what a request does, wherever they stand.
    #[inline(never)]
    pub fn check_everywhere(&self, query: &Query<'_>) -> Result<(), Denial> {
        if query.has_any(&["_method"]) {
            return Err(
                Reason::Malformed.because("The parameter `_method` overrides the method. Use the method itself.")
            );
        }
        if query.has_any(&["_filter", "_query"]) {
            self.require_everywhere(Letters::S, "A search with `_filter` or `_query`")?;
        }
        if self.request.headers.cascades || query.has_any(&["_cascade", "_expunge", "hardDelete", "_hardDelete"]) {
            self.require_everywhere(Letters::D, "A cascading or expunging delete")?;
        }
        Ok(())
    }

    /// What the letter reaches of the type, which is never nothing.
    #[inline(always)]
    pub fn require(&self, kind: ResourceType, letter: Letters) -> Result<Access, Denial> {
        self.require_among(kind, letter, letter)
    }

    /// Like [`Self::require`], with a refusal that advises `all` the letters that the request needs.
    #[inline(always)]
    pub fn require_among(&self, kind: ResourceType, letter: Letters, all: Letters) -> Result<Access, Denial> {
        match self.grant.access(kind, letter) {
            Access::None(lack) => Err(self.lacks(lack, kind, all)),
            access => Ok(access),
        }
    }

    /// Like [`Self::require`], for whichever of the letters reaches most.
    pub fn require_any(&self, kind: ResourceType, letters: Letters) -> Result<Access, Denial> {
        let reach = |access: &Result<Access, Denial>| access.as_ref().map_or(2, |access| u8::from(!access.is_whole()));
        letters
            .each()
            .map(|letter| self.require(kind, letter))
            .min_by_key(reach)
            .unwrap_or_else(|| Err(Denial::pending()))
    }

    /// `what` starts the refusal's sentence.
    pub fn require_full(&self, kind: ResourceType, letter: Letters, what: &str) -> Result<(), Denial> {
        if self.require(kind, letter)?.is_full() {
            return Ok(());
        }
        let scope = format!("{}/{kind}.{letter}", self.open_context());
        Err(self.needs(&format!("{what} cannot be confined to a patient, a constraint or a rule, so it"), scope))
    }

    pub fn require_everywhere(&self, letters: Letters, what: &str) -> Result<(), Denial> {
        if self.grant.everywhere(letters) {
            return Ok(());
        }
        let scope = format!("{}/*.{letters}", self.open_context());
        Err(self.needs(
            &format!(
                "{what} can reach any resource, so it may not be confined by a patient, a constraint or a rule. It"
            ),
            scope,
        ))
    }

    fn open_context(&self) -> Context {
        if self.grant.usual_context() == Context::System { Context::System } else { Context::User }
    }

    #[cold]
    pub fn needs(&self, what: &str, scope: String) -> Denial {
        let ignored = if self.grant.ignored.is_empty() {
            String::new()
        } else {
            format!(" Ignored: {}.", self.grant.ignored.join(", "))
        };
        let text = format!("{what} needs a scope such as {scope}.{ignored}");
        Denial { reason: Reason::InsufficientScope, text, scope: Some(scope) }
    }

    #[cold]
    fn lacks(&self, lack: Lack, kind: ResourceType, letter: Letters) -> Denial {
        let what = format!("{} on {kind}", self.request.method.name());
        let open = format!("{}/{kind}.{letter}", self.open_context());
        match lack {
            Lack::Scope => self.needs(&what, format!("{}/{kind}.{letter}", self.grant.usual_context())),
            Lack::PatientClaim => self.needs(
                &format!(
                    "The token's scopes are for a patient, but it names none. Ask \
                 for launch/patient, or else {what}"
                ),
                open,
            ),
            Lack::ClosedType => Reason::Outside.because(format!(
                "{kind} is not in a patient's compartment. {what} needs {open}, or \
                 the type in the compartment settings."
            )),
            Lack::SharedType => Reason::Outside.because(format!(
                "{kind} is shared by all patients, who may only \
                 read it. {what} needs {open}."
            )),
            Lack::Limited => Reason::Rule.because(format!(
                "{what} ({letter}) is beyond the limit that a rule sets \
                 for this user. Ask the operator."
            )),
            Lack::Denied => Reason::Rule.because(format!("{what} ({letter}) is denied by a rule. Ask the operator.")),
        }
    }

    pub fn outside(&self) -> Denial {
        Denial::outside(self.settings.hide_outside)
    }

    /// An answer that must be judged, and so must come as JSON.
    pub fn screened(&self, query: &Query<'_>, expect: Expect) -> Result<Answer, Denial> {
        if self.takes_json(query) {
            return Ok(Answer::Screen(expect));
        }
        Err(Reason::NotAcceptable.because(
            "This answer must be inspected, which needs JSON. Send Accept: application/fhir+json, or _format=json.",
        ))
    }

    pub fn takes_json(&self, query: &Query<'_>) -> bool {
        let mut formats = query.named("_format").peekable();
        if formats.peek().is_none() {
            return self.request.headers.json_choice().is_some();
        }
        self.names.is_some() || formats.all(|format| format_is_json(&format.value))
    }

    /// Whether `access` admits the resource, pre-reading what it refers to where that counts.
    pub fn admits(&self, access: &Access, candidate: Candidate<'_>, purpose: Purpose) -> bool {
        access.admits(self.grant, candidate, purpose, &Probe { judge: self, asked: &Cell::new(0), depth: 0 })
    }

    /// Whether the token may read this resource, by a pre-read if need be.
    pub fn is_readable(&self, reference: Reference<'_>) -> bool {
        Probe { judge: self, asked: &Cell::new(0), depth: 0 }.is_readable(reference)
    }

    /// The resources that pre-reads have shown to be readable.
    pub fn vouched(&self) -> Vouched {
        self.vouched.borrow().iter().cloned().collect()
    }

    /// The stored resource with its ETag, or `None` if there has never been one.
    pub fn stored(
        &self,
        instance: Instance<'_>,
        version: Option<&str>,
    ) -> Result<Option<(Json<'a>, Option<&'a str>)>, Denial> {
        let history = version.map(|version| format!("/_history/{version}")).unwrap_or_default();
        // A Binary's summary has all the evidence and none of the data.
        let summary = if instance.kind.is("Binary") { "?_summary=true" } else { "" };
        match self.lookups.get(&format!("{}{history}{summary}", instance.address()))? {
            Found::Resource { body, etag } => {
                let is_it = |json: &Json<'_>| {
                    Candidate::identify(*json, self.grant.definitions())
                        .is_some_and(|(kind, id)| kind == instance.kind && id.as_deref() == Some(instance.id))
                };
                Json::parse(body).filter(is_it).map(|json| Some((json, etag.as_deref()))).ok_or_else(|| self.outside())
            }
            Found::Missing => Ok(None),
            Found::Withheld => Err(self.outside()),
        }
    }
}

/// Follows the references of a Provenance or Binary by pre-reads.
struct Probe<'a> {
    judge: &'a Judge<'a>,
    asked: &'a Cell<usize>,
    depth: usize,
}

impl Links for Probe<'_> {
    fn is_readable(&self, reference: Reference<'_>) -> bool {
        let Self { judge, asked, depth } = *self;
        let Some(kind) = judge.grant.definitions().resource(reference.kind) else {
            return false;
        };
        if judge.names.is_some_and(|names| names.writes(reference)) {
            return true;
        }
        let access = judge.grant.access(kind, Letters::R);
        let by_content = || {
            let may_ask = depth < MAX_LINK_DEPTH && asked.replace(asked.get() + 1) < MAX_LINKS;
            let stored = may_ask.then(|| judge.stored(Instance { kind, id: reference.id }, None).ok()?).flatten();
            let deeper = Probe { judge, asked, depth: depth + 1 };
            stored.is_some_and(|(json, _)| {
                access.admits(judge.grant, Candidate { json, id: Some(reference.id) }, Purpose::Read, &deeper)
            })
        };
        let readable = access.by_id(judge.grant, reference.id).unwrap_or_else(by_content);
        if readable {
            judge.vouched.borrow_mut().push(reference.address());
        }
        readable
    }

    fn alias(&self, name: &str) -> Option<Reference<'_>> {
        self.judge.names?.alias(name)
    }
}
