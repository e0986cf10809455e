//! A trusted authorization server.

use super::introspection::Introspection;
use super::refresh::Schedule;
use super::{Algorithm, ClaimNames, KeySet};
use crate::fhir::site::{authority, split_origin};
use crate::scope::Vocabulary;

pub struct Issuer {
    /// The value of `iss`.
    pub name: String,
    pub audiences: Vec<String>,
    pub clients_without_audience: Vec<String>,
    pub keys: KeySource,
    pub schedule: Schedule,
    pub algorithms: Vec<Algorithm>,
    pub claims: ClaimNames,
    pub vocabulary: Vocabulary,
    pub introspection: Option<Introspection>,
    pub require_fhir_user: bool,
    pub tenants: Option<Vec<String>>,
}

pub enum KeySource {
    Inline(KeySet),
    Jwks(Endpoint),
    /// The OpenID configuration, which names the key set.
    Discovery(Endpoint),
}

/// A URL, and the Envoy cluster that reaches it.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub cluster: String,
    pub authority: String,
    pub path: String,
}

impl Endpoint {
    pub fn new(cluster: &str, url: &str) -> Option<Self> {
        let (origin, path) = split_origin(url)?;
        let is_plain = url.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#') && !origin.contains('@');
        is_plain.then(|| Self {
            cluster: cluster.into(),
            authority: authority(origin).into(),
            path: if path.starts_with('/') { path.into() } else { format!("/{path}") },
        })
    }
}

impl Issuer {
    pub fn speaks_for(&self, tenant: Option<&str>) -> bool {
        self.tenants.as_ref().zip(tenant).is_none_or(|(own, tenant)| own.iter().any(|each| each == tenant))
    }

    /// Where an OpenID configuration says that the keys are.
    pub fn discovered(&self, discovery: &Endpoint, document: &[u8]) -> Result<Endpoint, &'static str> {
        let document = crate::fhir::json::strict::tree(document).map_err(|_| "the OpenID configuration is not JSON")?;
        let text = |key| document.get(key).and_then(|value| value.as_str());
        if text("issuer") != Some(&self.name) {
            return Err("the OpenID configuration names another issuer");
        }
        text("jwks_uri")
            .and_then(|url| Endpoint::new(&discovery.cluster, url))
            .ok_or("the OpenID configuration has no usable jwks_uri")
    }
}
