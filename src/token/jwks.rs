//! Reads a JSON Web Key Set key by key, skipping what is unusable.

use std::rc::Rc;

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::general_purpose::{GeneralPurpose, PAD_INDIFFERENT};
use rsa::BoxedUint;
use rsa::pkcs8::{DecodePublicKey, EncodePublicKey};
use rsa::traits::PublicKeyParts;
use serde_json::Value;
use x509_cert::der::{Decode, Encode};

use super::signature::{Algorithm, Check, HostVerifier, Material};
use crate::fhir::json::without_bom;

const RSA_BITS: std::ops::RangeInclusive<u32> = 2048..=8192;
const MIN_SECRET_BYTES: usize = 32;
const MAX_KEYS: usize = 1000;
const ED25519: &str = "1.3.101.112";
const LENIENT: GeneralPurpose = GeneralPurpose::new(&URL_SAFE, PAD_INDIFFERENT.with_decode_allow_trailing_bits(true));

#[derive(Clone, Default)]
pub struct KeySet(Vec<Rc<Key>>);

#[derive(PartialEq)]
pub struct Key {
    pub(super) id: Option<String>,
    algorithm: Option<Algorithm>,
    material: Material,
    /// The key as the host's verifier takes it.
    spki: Option<Vec<u8>>,
}

impl KeySet {
    /// A fetched set. A secret that anyone can fetch is no secret, so those are skipped.
    pub fn fetched(document: &[u8]) -> Result<Self, &'static str> {
        let document: Value = serde_json::from_slice(without_bom(document)).map_err(|_| "the key set is not JSON")?;
        let listed = document.get("keys").and_then(Value::as_array).ok_or("the key set has no `keys` array")?;
        let public = listed.iter().take(MAX_KEYS).filter_map(|jwk| Key::parse(jwk).ok()).filter(|key| !key.is_secret());
        Some(public.collect::<Self>()).filter(|set| !set.is_empty()).ok_or("the key set has no usable signing key")
    }

    /// A configured set. The error tells why its first key is unusable, if all are.
    pub fn inline(listed: &[Value]) -> Result<Self, &'static str> {
        let set: Self = listed.iter().filter_map(|jwk| Key::parse(jwk).ok()).collect();
        match listed.first() {
            _ if !set.is_empty() => Ok(set),
            first => Err(first.and_then(|jwk| Key::parse(jwk).err()).unwrap_or("there is no key")),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn serves(&self, algorithm: Algorithm) -> bool {
        self.0.iter().any(|key| key.fits(algorithm))
    }

    /// Takes on `new`. A key in both sets keeps its identity, and with it its cached tokens.
    pub(super) fn replace(&mut self, new: Self) {
        self.0 = new.0.into_iter().map(|key| self.0.iter().find(|old| **old == key).cloned().unwrap_or(key)).collect();
    }

    /// The keys that a token with this `kid` may be signed by.
    pub(super) fn named(&self, kid: Option<&str>) -> impl Iterator<Item = &Rc<Key>> {
        self.0.iter().filter(move |key| kid.zip(key.id.as_deref()).is_none_or(|(wanted, own)| wanted == own))
    }
}

impl FromIterator<Key> for KeySet {
    fn from_iter<T: IntoIterator<Item = Key>>(keys: T) -> Self {
        Self(keys.into_iter().map(Rc::new).collect())
    }
}

impl Key {
    fn parse(jwk: &Value) -> Result<Self, &'static str> {
        let text = |name| jwk.get(name).and_then(Value::as_str);
        let verifies = |operations: &Vec<Value>| operations.iter().any(|each| each == "verify" || each == "sign");
        if text("use").is_some_and(|usage| usage != "sig")
            || !jwk.get("key_ops").and_then(Value::as_array).is_none_or(verifies)
        {
            return Err("the key is not for signatures");
        }
        let algorithm =
            text("alg").map(|name| Algorithm::named(name).ok_or("the key's `alg` is not supported")).transpose()?;
        let material = from_parameters(jwk)
            .or_else(|| from_certificate(jwk))
            .ok_or("the key's type or parameters are not supported")?;
        let spki = match &material {
            Material::Rsa(key, _) if !RSA_BITS.contains(&key.n().bit_width()) => {
                return Err("an RSA key needs 2048 to 8192 bits");
            }
            Material::Secret(secret) if secret.len() < MIN_SECRET_BYTES => {
                return Err("a shared secret needs at least 32 bytes");
            }
            Material::Rsa(key, _) => key.to_public_key_der().ok(),
            Material::P256(key) => p256::PublicKey::from(key).to_public_key_der().ok(),
            Material::P384(key) => p384::PublicKey::from(key).to_public_key_der().ok(),
            Material::P521(key) => p521::PublicKey::from(key).to_public_key_der().ok(),
            Material::Ed25519(_) | Material::Secret(_) => None,
        };
        Ok(Self { id: text("kid").map(str::to_owned), algorithm, material, spki: spki.map(|der| der.into_vec()) })
    }

    fn is_secret(&self) -> bool {
        matches!(self.material, Material::Secret(_))
    }

    pub(super) fn fits(&self, algorithm: Algorithm) -> bool {
        self.algorithm.is_none_or(|own| own == algorithm) && self.material.fits(algorithm)
    }

    pub(super) fn verifies(
        &self,
        algorithm: Algorithm,
        text: &[u8],
        signature: &[u8],
        host: Option<HostVerifier>,
    ) -> bool {
        self.fits(algorithm)
            && self.material.verifies(algorithm, &Check { text, signature, host: host.zip(self.spki.as_deref()) })
    }
}

/// Base64 in either alphabet, padded or not, on one line or several.
fn decode(value: &Value) -> Option<Vec<u8>> {
    LENIENT.decode(value.as_str()?.replace('+', "-").replace('/', "_").replace(char::is_whitespace, "")).ok()
}

fn from_parameters(jwk: &Value) -> Option<Material> {
    let number = |name| Some(decode(jwk.get(name)?)?.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<_>>());
    let integer = |name| {
        number(name)
            .filter(|bytes| (1..=1024).contains(&bytes.len()))
            .map(|bytes| BoxedUint::from_be_slice_vartime(&bytes))
    };
    let point = |size: usize| {
        let coordinate =
            |name| number(name).and_then(|bytes| Some([vec![0; size.checked_sub(bytes.len())?], bytes].concat()));
        Some([vec![4], coordinate("x")?, coordinate("y")?].concat())
    };
    Some(match (jwk.get("kty")?.as_str()?, jwk.get("crv").and_then(Value::as_str)) {
        ("RSA", _) => Material::rsa(rsa::PublicKey::new(integer("n")?, integer("e")?).ok()?),
        ("EC", Some("P-256")) => Material::P256(p256::ecdsa::VerifyingKey::from_sec1_bytes(&point(32)?).ok()?),
        ("EC", Some("P-384")) => Material::P384(p384::ecdsa::VerifyingKey::from_sec1_bytes(&point(48)?).ok()?),
        ("EC", Some("P-521")) => Material::P521(p521::ecdsa::VerifyingKey::from_sec1_bytes(&point(66)?).ok()?),
        ("OKP", Some("Ed25519")) => Material::Ed25519(decode(jwk.get("x")?)?.as_slice().try_into().ok()?),
        ("oct", _) => Material::Secret(decode(jwk.get("k")?)?),
        _ => return None,
    })
}

fn from_certificate(jwk: &Value) -> Option<Material> {
    let certificate = x509_cert::Certificate::from_der(&decode(jwk.get("x5c")?.get(0)?)?).ok()?;
    let info = certificate.tbs_certificate().subject_public_key_info();
    if info.algorithm.oid.to_string() == ED25519 {
        return info.subject_public_key.raw_bytes().try_into().ok().map(Material::Ed25519);
    }
    let spki = info.to_der().ok()?;
    (rsa::PublicKey::from_public_key_der(&spki).map(Material::rsa))
        .or_else(|_| p256::PublicKey::from_public_key_der(&spki).map(|key| Material::P256(key.into())))
        .or_else(|_| p384::PublicKey::from_public_key_der(&spki).map(|key| Material::P384(key.into())))
        .or_else(|_| p521::PublicKey::from_public_key_der(&spki).map(|key| Material::P521(key.into())))
        .ok()
}
