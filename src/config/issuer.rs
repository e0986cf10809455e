//! The settings of each issuer.

use serde_json::Value;

use super::file::{self, OneOrMany, ScopeStyle, Secret};
use super::{Environment, Error, endpoint, seconds};
use crate::fhir::definitions::Definitions;
use crate::fhir::json::strict;
use crate::fhir::site::{Layout, TENANT, is_tenant};
use crate::scope::{Spelling, Vocabulary};
use crate::token::introspection::{Introspection, basic_authorization};
use crate::token::refresh::Schedule;
use crate::token::{Algorithm, ClaimName, ClaimNames, Issuer, KeySet, KeySource};

const SYMMETRIC: [Algorithm; 3] = [Algorithm::Hs256, Algorithm::Hs384, Algorithm::Hs512];
const YEAR: u32 = 365 * 86_400;

pub(super) fn all(
    listed: Vec<file::Issuer>,
    layout: &Layout,
    definitions: &'static Definitions,
    environment: Environment<'_>,
) -> Result<Vec<Issuer>, Error> {
    if listed.is_empty() {
        return Err(Error::at("issuers", "needs at least one issuer"));
    }
    let mut names = foldhash::HashSet::default();
    let check = |(at, file): (usize, file::Issuer)| {
        let is_new = names.insert(file.issuer.clone());
        let issuer = if is_new {
            one(file, layout, definitions, environment)
        } else {
            Err(Error::at("issuer", "is listed twice"))
        };
        issuer.map_err(|error| error.under(&format!("issuers[{at}]")))
    };
    listed.into_iter().enumerate().map(check).collect()
}

fn one(
    file: file::Issuer,
    layout: &Layout,
    definitions: &'static Definitions,
    environment: Environment<'_>,
) -> Result<Issuer, Error> {
    if file.issuer.is_empty() || file.issuer.trim() != file.issuer {
        return Err(Error::at("issuer", "must be the exact value of the tokens' iss, without spaces around it"));
    }
    let audiences = file.audiences.map(OneOrMany::into_vec).unwrap_or_default();
    if audiences.iter().any(|audience| audience.trim_matches('/').is_empty())
        || (audiences.is_empty() && file.clients_without_audience.is_empty())
    {
        return Err(Error::at(
            "audiences",
            "needs the value of aud that means this server; for tokens without aud, set clients_without_audience",
        ));
    }
    let cluster = file.cluster.as_deref();
    let keys = match (file.jwks, &file.jwks_uri) {
        (Some(_), Some(_)) => return Err(Error::at("jwks", "cannot be set together with jwks_uri")),
        (Some(jwks), None) => KeySource::Inline(inline_keys(jwks, environment)?),
        (None, Some(url)) => KeySource::Jwks(endpoint("jwks_uri", cluster, url)?),
        (None, None) => KeySource::Discovery(endpoint(
            "issuer",
            cluster,
            &format!("{}/.well-known/openid-configuration", file.issuer.trim_end_matches('/')),
        )?),
    };
    let has_secret = |algorithm: &Algorithm| matches!(&keys, KeySource::Inline(keys) if keys.serves(*algorithm));
    let algorithms = file
        .algorithms
        .unwrap_or_else(|| Algorithm::ASYMMETRIC.into_iter().chain(SYMMETRIC.into_iter().filter(has_secret)).collect());
    if algorithms.is_empty()
        || (algorithms.iter().any(|each| SYMMETRIC.contains(each)) && !SYMMETRIC.iter().any(has_secret))
    {
        return Err(Error::at("algorithms", "needs at least one algorithm, and for the HS ones an `oct` key in jwks"));
    }
    let claims = claim_names(file.claims);
    check_tenants(file.tenants.as_deref(), &claims, layout)?;
    let refresh = seconds("keys.refresh_seconds", file.keys.refresh_seconds, 300, 1..=YEAR)?;
    let spelling = Spelling { prefix: file.scope_prefix, entra: file.scope_style == ScopeStyle::Entra };
    Ok(Issuer {
        introspection: file.introspection.map(|given| introspection(given, cluster, environment)).transpose()?,
        name: file.issuer,
        audiences,
        clients_without_audience: file.clients_without_audience,
        keys,
        schedule: Schedule {
            refresh,
            max_stale: seconds("keys.max_stale_seconds", file.keys.max_stale_seconds, 86_400, 1..=YEAR)?,
            timeout: seconds("keys.timeout_seconds", file.keys.timeout_seconds, 5, 1..=60)?,
        },
        algorithms,
        claims,
        vocabulary: Vocabulary::new(spelling, definitions),
        require_fhir_user: file.require_fhir_user,
        tenants: file.tenants,
    })
}

/// A key set, its text, or `{"env": …}` for the whole or for a key's `k`.
fn inline_keys(given: Value, environment: Environment<'_>) -> Result<KeySet, Error> {
    let reveal = |value: &Value| {
        serde_json::from_value::<Secret>(value.clone())
            .ok()
            .map(|secret| secret.reveal("jwks", environment))
            .transpose()
    };
    let set = match reveal(&given)? {
        Some(text) => strict::tree(text.as_bytes()).map_err(|_| Error::at("jwks", "is not JSON"))?,
        None => given,
    };
    let mut keys = set
        .get("keys")
        .and_then(Value::as_array)
        .cloned()
        .ok_or_else(|| Error::at("jwks", r#"must be a key set: {"keys": […]}"#))?;
    for secret in keys.iter_mut().filter_map(|key| key.get_mut("k")) {
        *secret = reveal(secret)?.into();
    }
    KeySet::inline(&keys).map_err(|why| Error::at("jwks", format!("has no usable key: {why}")))
}

fn claim_names(given: file::Claims) -> ClaimNames {
    let or = |names: Option<OneOrMany<String>>, default| {
        names.map_or(default, |names| names.into_vec().into_iter().map(ClaimName).collect())
    };
    let default = ClaimNames::default();
    ClaimNames {
        scope: or(given.scope, default.scope),
        patient: or(given.patient, default.patient),
        user: or(given.user, default.user),
        client: or(given.client, default.client),
        tenant: or(given.tenant, default.tenant),
    }
}

fn check_tenants(listed: Option<&[String]>, claims: &ClaimNames, layout: &Layout) -> Result<(), Error> {
    match (layout.has_tenants(), listed, claims.tenant.is_empty()) {
        (true, None, true) => {
            Err(Error::at("tenants", format!("is required, or else claims.tenant, as fhir.base_path holds {TENANT}")))
        }
        (false, Some(_), _) => Err(Error::at("tenants", format!("has no effect unless fhir.base_path holds {TENANT}"))),
        (false, _, false) => {
            Err(Error::at("claims.tenant", format!("has no effect unless fhir.base_path holds {TENANT}")))
        }
        (_, Some(names), _) if !names.iter().all(|name| is_tenant(name)) => {
            Err(Error::at("tenants", "must be names of letters, digits, `-`, `_` and `.`"))
        }
        _ => Ok(()),
    }
}

fn introspection(
    given: file::Introspection,
    cluster: Option<&str>,
    environment: Environment<'_>,
) -> Result<Introspection, Error> {
    Ok(Introspection {
        endpoint: endpoint("introspection.url", cluster, &given.url)?,
        authorization: basic_authorization(
            &given.client_id,
            &given.client_secret.reveal("introspection.client_secret", environment)?,
        ),
        cache_for: seconds("introspection.cache_seconds", given.cache_seconds, 30, 0..=3600)?,
        check_jwts: given.check_jwts,
        opaque_tokens: given.opaque_tokens.unwrap_or(true),
    })
}
