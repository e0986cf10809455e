//! What the claims of a verified token mean.

use std::rc::Rc;

use super::claims::Claims;
use super::{Issuer, Millis, Rejection, SECOND, Settings};
use crate::fhir::json::Json;
use crate::fhir::reference::{Reference, is_id};
use crate::fhir::site::{Site, TENANT};
use crate::scope::{Caller, Grant, Holder, User};

/// The holder of a token that an issuer has vouched for. Only this module can make one.
pub struct Principal {
    pub grant: Rc<Grant>,
    pub issuer: Rc<str>,
    pub client: Option<String>,
    pub subject: Option<String>,
    pub user: Option<String>,
    /// Whether the token belongs to the tenant that it was presented to.
    pub in_tenant: bool,
    /// A value, or none, for each of the settings' forwarded claims.
    pub forwarded: Vec<Option<String>>,
    /// Skew included.
    valid_from: Millis,
    valid_until: Millis,
}

impl Principal {
    pub(super) fn new(
        claims: &Claims<'_>,
        issuer: &Issuer,
        settings: &Settings,
        site: Rc<Site>,
    ) -> Result<Self, Rejection> {
        let (names, tenant) = (&issuer.claims, site.tenant.as_deref());
        let first = |names| claims.texts(names).next().map(String::from);
        let (client, user) = (first(&names.client), first(&names.user));
        check_audience(claims, issuer, client.as_deref(), tenant)?;

        let reader = Reader { site: &site, issuer, settings };
        let named = claims.values(&names.patient);
        let mut patients: Vec<_> = named.iter().filter_map(|value| reader.patient(*value)).collect();
        let holder_user = user.as_deref().map(|text| reader.user(text));
        if named.is_empty() {
            let own = holder_user.as_ref().and_then(|user| user.resource.as_ref());
            patients.extend(own.filter(|(kind, _)| kind.is("Patient")).map(|(_, id)| id.clone()));
        }
        let claimed = |tenant: &str| names.tenant.is_empty() || claims.texts(&names.tenant).any(|own| own == tenant);
        let in_tenant = issuer.speaks_for(tenant) && tenant.is_none_or(claimed);
        let rules = settings.rules.iter().filter(|(when, _)| when.holds(claims, &issuer.name, tenant));
        let scopes: Vec<_> = claims.texts(&names.scope).collect();
        let grant = Grant::new(
            Rc::clone(&settings.compartment),
            Rc::clone(&site),
            scopes.iter().flat_map(|text| text.split_ascii_whitespace()),
            &issuer.vocabulary,
            Holder { patients, user: holder_user, needs_user: issuer.require_fhir_user },
            rules.map(|(_, rule)| Rc::clone(rule)).collect(),
        );
        let forward = |(_, names): &(String, Vec<_>)| {
            Some(claims.texts(names).collect::<Vec<_>>().join(",")).filter(|text| !text.is_empty())
        };
        Ok(Self {
            grant: Rc::new(grant),
            issuer: issuer.name.as_str().into(),
            subject: claims.get("sub").and_then(Json::text).map(String::from),
            client,
            user,
            in_tenant,
            forwarded: settings.forwarded.iter().map(forward).collect(),
            valid_from: time(claims, "nbf")?.map_or(0, |at| at.saturating_sub(settings.skew)),
            valid_until: time(claims, "exp")?.map_or(Millis::MAX, |at| at.saturating_add(settings.skew)),
        })
    }

    pub fn caller(&self) -> Caller<'_> {
        Caller {
            grant: &self.grant,
            issuer: &self.issuer,
            client: self.client.as_deref().or(self.subject.as_deref()),
            in_tenant: self.in_tenant,
        }
    }

    pub(super) fn check_time(&self, now: Millis) -> Result<(), Rejection> {
        match now {
            _ if now >= self.valid_until => Err(Rejection::Expired),
            _ if now < self.valid_from => Err(Rejection::NotYetValid),
            _ => Ok(()),
        }
    }

    /// A close enough measure of the memory that the principal holds.
    pub(super) fn weight(&self) -> usize {
        let texts = [&self.client, &self.subject, &self.user].into_iter().chain(&self.forwarded).flatten();
        size_of::<Self>() + self.issuer.len() + self.grant.weight() + texts.map(|text| 32 + text.len()).sum::<usize>()
    }
}

fn check_audience(
    claims: &Claims<'_>,
    issuer: &Issuer,
    client: Option<&str>,
    tenant: Option<&str>,
) -> Result<(), Rejection> {
    let Some(named) = claims.get("aud").filter(|named| named.items().next().is_some()) else {
        let is_listed = issuer.clients_without_audience.iter().any(|listed| Some(listed.as_str()) == client);
        return if is_listed { Ok(()) } else { Err(Rejection::NoAudience) };
    };
    let is_ours = |audience: &str| issuer.audiences.iter().any(|own| names_base(own, audience, tenant));
    if named.items().filter_map(Json::text).any(|audience| is_ours(&audience)) {
        Ok(())
    } else {
        Err(Rejection::Audience)
    }
}

fn names_base(configured: &str, given: &str, tenant: Option<&str>) -> bool {
    let (configured, given) = (configured.trim_end_matches('/'), given.trim_end_matches('/'));
    configured == given || tenant.is_some_and(|tenant| configured.replace(TENANT, tenant) == given)
}

fn time(claims: &Claims<'_>, name: &str) -> Result<Option<Millis>, Rejection> {
    let millis = |value: Json<'_>| {
        let text = std::str::from_utf8(value.raw()).ok()?;
        let seconds = text.parse::<u32>().map(f64::from).or_else(|_| text.parse()).ok()?;
        Some((seconds * SECOND as f64) as Millis)
    };
    claims.get(name).map(|value| millis(value).ok_or(Rejection::Malformed)).transpose()
}

/// Reads references in claims. SMART's audience is the FHIR base, so it counts as an own base here.
struct Reader<'a> {
    site: &'a Site,
    issuer: &'a Issuer,
    settings: &'a Settings,
}

impl Reader<'_> {
    fn is_here(&self, reference: Reference<'_>) -> bool {
        let is_audience =
            |base| self.issuer.audiences.iter().any(|own| names_base(own, base, self.site.tenant.as_deref()));
        self.site.holds(reference) || (self.site.public_url.is_none() && reference.base.is_some_and(is_audience))
    }

    fn patient(&self, value: Json<'_>) -> Option<String> {
        let number = || value.raw().iter().all(u8::is_ascii_digit).then(|| String::from_utf8_lossy(value.raw()));
        let text = value.text().or_else(number)?;
        let text = text.trim();
        let referred = || {
            Reference::parse(text).filter(|found| found.kind == "Patient" && self.is_here(*found)).map(|found| found.id)
        };
        Some(text).filter(|text| is_id(text)).or_else(referred).map(str::to_owned)
    }

    fn user(&self, text: &str) -> User {
        let definitions = self.settings.compartment.definitions;
        let reference =
            Reference::parse(text.trim()).and_then(|found| Some((definitions.resource(found.kind)?, found)));
        User {
            resource: reference
                .filter(|(_, found)| self.is_here(*found))
                .map(|(kind, found)| (kind, found.id.to_owned())),
            // A user whose type cannot be told may be a patient.
            is_patient: reference.is_none_or(|(kind, _)| matches!(kind.name(), "Patient" | "RelatedPerson" | "Person")),
        }
    }
}
