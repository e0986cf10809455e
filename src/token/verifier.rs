//! One worker's verification of tokens, with its keys and its cache.

use std::borrow::Cow;
use std::rc::{Rc, Weak};

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use super::cache::Cache;
use super::claims::Claims;
use super::introspection::{self, Verdict};
use super::jwks::Key;
use super::jwt::{Jwt, Mismatch};
use super::{ClaimName, Condition, HostVerifier, Issuer, KeySet, KeySource, Millis, Principal, Rejection};
use crate::fhir::json::Json;
use crate::fhir::site::{Layout, Site};
use crate::scope::{Compartment, Rule};

/// Inactive tokens have a cache of their own, so that made-up ones cannot push good ones out.
const INACTIVE_CACHE_BYTES: usize = 1 << 20;
/// What a tenant's own [`Site`] is taken to weigh.
const SITE_BYTES: usize = 384;

pub struct Settings {
    pub issuers: Vec<Issuer>,
    pub layout: Rc<Layout>,
    pub compartment: Rc<Compartment>,
    pub rules: Vec<(Condition, Rc<Rule>)>,
    /// Header names, with the claims whose values they carry upstream.
    pub forwarded: Vec<(String, Vec<ClaimName>)>,
    pub skew: Millis,
    pub cache_bytes: usize,
}

/// A token, and the tenant to whose base it was sent.
#[derive(Clone, Copy)]
pub struct Presented<'a> {
    pub token: &'a str,
    pub tenant: Option<&'a str>,
}

/// Why a token has no [`Principal`], yet or ever. Issuers are given by their place in the settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unverified {
    Rejected(Rejection),
    NeedsKey(usize),
    NeedsIntrospection(usize),
    IntrospectionFailed,
}

impl From<Rejection> for Unverified {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

pub struct Verifier {
    settings: Rc<Settings>,
    by_name: HashMap<String, usize>,
    keys: Vec<KeySet>,
    host: Option<HostVerifier>,
    only_site: Rc<Site>,
    verified: Cache<Entry>,
    inactive: Cache<Millis>,
}

#[derive(Clone)]
struct Entry {
    principal: Rc<Principal>,
    /// Dead once the issuer has withdrawn the key.
    key: Option<Weak<Key>>,
    /// When the issuer must be asked again.
    fresh_until: Millis,
}

impl Verifier {
    pub fn new(settings: Rc<Settings>, host: Option<HostVerifier>) -> Self {
        let initial = |issuer: &Issuer| match &issuer.keys {
            KeySource::Inline(keys) => keys.clone(),
            KeySource::Jwks(_) | KeySource::Discovery(_) => KeySet::default(),
        };
        Self {
            by_name: settings.issuers.iter().enumerate().map(|(at, issuer)| (issuer.name.clone(), at)).collect(),
            keys: settings.issuers.iter().map(initial).collect(),
            host,
            only_site: Rc::new(settings.layout.site(None)),
            verified: Cache::new(settings.cache_bytes),
            inactive: Cache::new(INACTIVE_CACHE_BYTES),
            settings,
        }
    }

    pub fn set_keys(&mut self, issuer: usize, keys: KeySet) {
        if let Some(own) = self.keys.get_mut(issuer) {
            own.replace(keys);
        }
    }

    /// The principal of a token that was verified before and is still good.
    #[inline(always)]
    pub fn recall(&mut self, token: &[u8], tenant: Option<&str>, now: Millis) -> Option<Rc<Principal>> {
        let entry = self.verified.get(&cache_key(token, tenant))?;
        let key_lives = entry.key.is_none_or(|key| key.strong_count() > 0);
        (key_lives && now < entry.fresh_until && entry.principal.check_time(now).is_ok()).then_some(entry.principal)
    }

    /// Verifies a token. `answer` is the issuer's, once [`Unverified::NeedsIntrospection`] has asked for it.
    pub fn verify(
        &mut self,
        presented: Presented<'_>,
        answer: Option<&[u8]>,
        now: Millis,
    ) -> Result<Rc<Principal>, Unverified> {
        let entry = match Jwt::parse(presented.token) {
            Some(jwt) => self.verify_jwt(&jwt?, presented, answer, now)?,
            None => self.verify_opaque(presented, answer, now)?,
        };
        let principal = Rc::clone(&entry.principal);
        let weight = principal.weight() + presented.tenant.map_or(0, |_| SITE_BYTES);
        self.verified.insert(&cache_key(presented.token.as_bytes(), presented.tenant), entry, weight);
        Ok(principal)
    }

    /// What a JWT would give if its signature were good and its time right.
    #[cfg(not(target_family = "wasm"))]
    pub fn take_on_trust(&self, presented: Presented<'_>) -> Result<Principal, Rejection> {
        let jwt = Jwt::parse(presented.token).ok_or(Rejection::Opaque)??;
        let claims = jwt.claims()?;
        Principal::new(&claims, self.issuer_of(&claims)?.1, &self.settings, self.site(presented))
    }

    fn verify_jwt(
        &mut self,
        jwt: &Jwt<'_>,
        presented: Presented<'_>,
        answer: Option<&[u8]>,
        now: Millis,
    ) -> Result<Entry, Unverified> {
        let claims = jwt.claims()?;
        let (at, issuer) = self.issuer_of(&claims)?;
        if !issuer.algorithms.contains(&jwt.algorithm) {
            return Err(Rejection::Algorithm.into());
        }
        claims.get("exp").ok_or(Rejection::NoExpiry)?;
        let key = match jwt.signer(self.keys.get(at).ok_or(Rejection::Issuer)?, self.host) {
            Ok(key) => Rc::downgrade(key),
            Err(Mismatch::UnknownKey) if !matches!(issuer.keys, KeySource::Inline(_)) => {
                return Err(Unverified::NeedsKey(at));
            }
            Err(Mismatch::UnknownKey) => return Err(Rejection::UnknownKey.into()),
            Err(Mismatch::BadSignature) => return Err(Rejection::Signature.into()),
        };
        let principal = self.principal(&claims, issuer, presented, now)?;
        let fresh_until =
            match issuer.introspection.as_ref().filter(|asking| asking.check_jwts).map(|asking| now + asking.cache_for)
            {
                Some(until) => self.introspected(at, presented, answer, now, until).map(|_| until)?,
                None => Millis::MAX,
            };
        Ok(Entry { principal, key: Some(key), fresh_until })
    }

    fn verify_opaque(
        &mut self,
        presented: Presented<'_>,
        answer: Option<&[u8]>,
        now: Millis,
    ) -> Result<Entry, Unverified> {
        let settings = Rc::clone(&self.settings);
        let mut candidates =
            settings.issuers.iter().enumerate().filter(|(_, issuer)| issuer.speaks_for(presented.tenant));
        let found = candidates.find_map(|(at, issuer)| {
            Some((at, issuer, issuer.introspection.as_ref().filter(|own| own.opaque_tokens)?))
        });
        let (at, issuer, asking) = found.ok_or(Rejection::Opaque)?;
        let fresh_until = now + asking.cache_for;
        let claims = self.introspected(at, presented, answer, now, fresh_until)?;
        if claims.get("iss").is_some_and(|named| named.text().is_none_or(|name| name != issuer.name)) {
            return Err(Rejection::Issuer.into());
        }
        Ok(Entry { principal: self.principal(&claims, issuer, presented, now)?, key: None, fresh_until })
    }

    fn introspected<'a>(
        &mut self,
        issuer: usize,
        presented: Presented<'_>,
        answer: Option<&'a [u8]>,
        now: Millis,
        until: Millis,
    ) -> Result<Claims<'a>, Unverified> {
        let key = Sha256::digest(cache_key(presented.token.as_bytes(), presented.tenant));
        match answer.map(introspection::read) {
            None if self.inactive.get(&key).is_some_and(|until| now < until) => Err(Rejection::Inactive.into()),
            None => Err(Unverified::NeedsIntrospection(issuer)),
            Some(Verdict::Active(claims)) => Ok(claims),
            Some(Verdict::Unreadable) => Err(Unverified::IntrospectionFailed),
            Some(Verdict::Inactive) => {
                self.inactive.insert(&key, until, 0);
                Err(Rejection::Inactive.into())
            }
        }
    }

    fn issuer_of(&self, claims: &Claims<'_>) -> Result<(usize, &Issuer), Rejection> {
        let at = claims.get("iss").and_then(Json::text).and_then(|name| self.by_name.get(&*name).copied());
        at.and_then(|at| Some((at, self.settings.issuers.get(at)?))).ok_or(Rejection::Issuer)
    }

    fn principal(
        &self,
        claims: &Claims<'_>,
        issuer: &Issuer,
        presented: Presented<'_>,
        now: Millis,
    ) -> Result<Rc<Principal>, Rejection> {
        let principal = Principal::new(claims, issuer, &self.settings, self.site(presented))?;
        principal.check_time(now).map(|()| Rc::new(principal))
    }

    fn site(&self, presented: Presented<'_>) -> Rc<Site> {
        presented
            .tenant
            .map_or_else(|| Rc::clone(&self.only_site), |tenant| Rc::new(self.settings.layout.site(Some(tenant))))
    }
}

/// Rules and bases differ by tenant. A tenant's name has no space, so no two pairs share a key.
fn cache_key<'a>(token: &'a [u8], tenant: Option<&str>) -> Cow<'a, [u8]> {
    tenant.map_or(token.into(), |tenant| [token, b" ", tenant.as_bytes()].concat().into())
}
