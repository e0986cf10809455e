//! A JWS in compact form, before and after its signature is checked.

use std::rc::Rc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT as BASE64;

use super::claims::Claims;
use super::jwks::Key;
use super::{Algorithm, HostVerifier, KeySet, Rejection};
use crate::fhir::json::Json;
use crate::fhir::text::split_first;

/// A token without a `kid` is tried against no more keys than this.
const MAX_TRIES: usize = 16;

pub struct Jwt<'a> {
    pub algorithm: Algorithm,
    kid: Option<String>,
    signed: &'a [u8],
    signature: Vec<u8>,
    payload: Vec<u8>,
}

pub enum Mismatch {
    /// The issuer may have published the key since its set was fetched.
    UnknownKey,
    BadSignature,
}

impl<'a> Jwt<'a> {
    /// `None` if the token is opaque.
    pub fn parse(token: &'a str) -> Option<Result<Self, Rejection>> {
        let (header, rest) = split_first(token, b'.')?;
        let (payload, signature) = split_first(rest, b'.').filter(|(_, last)| split_first(last, b'.').is_none())?;
        let signed = token.get(..header.len() + 1 + payload.len())?;
        let header = BASE64.decode(header).ok()?;
        let header = Json::parse(&header).filter(|header| header.is_object())?;
        Some(Self::from_parts(header, signed, payload, signature))
    }

    /// Key hints (`jwk`, `jku`, `x5u`, `x5c`) are never read: only the issuer's own keys verify.
    fn from_parts(header: Json<'_>, signed: &'a str, payload: &str, signature: &str) -> Result<Self, Rejection> {
        let [algorithm, kid, critical] = header.pick(["alg", "kid", "crit"]).map_err(|_| Rejection::Malformed)?;
        if critical.is_some() {
            return Err(Rejection::Critical);
        }
        Ok(Self {
            algorithm: algorithm
                .and_then(Json::text)
                .and_then(|name| Algorithm::named(&name))
                .ok_or(Rejection::Algorithm)?,
            kid: kid.and_then(Json::text).map(String::from),
            signed: signed.as_bytes(),
            signature: BASE64.decode(signature).map_err(|_| Rejection::Malformed)?,
            payload: BASE64.decode(payload).map_err(|_| Rejection::Malformed)?,
        })
    }

    /// The claims, which nobody has vouched for until [`Self::signer`] finds a key.
    pub fn claims(&self) -> Result<Claims<'_>, Rejection> {
        Claims::parse(&self.payload).ok_or(Rejection::Malformed)
    }

    pub fn signer<'k>(&self, keys: &'k KeySet, host: Option<HostVerifier>) -> Result<&'k Rc<Key>, Mismatch> {
        let kid = self.kid.as_deref();
        let mut fitting = keys.named(kid).filter(|key| key.fits(self.algorithm)).take(MAX_TRIES);
        fitting.find(|key| key.verifies(self.algorithm, self.signed, &self.signature, host)).ok_or_else(|| {
            if kid.is_some() && keys.named(kid).any(|key| key.id.is_some()) {
                Mismatch::BadSignature
            } else {
                Mismatch::UnknownKey
            }
        })
    }
}
