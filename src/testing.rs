//! What the native tests share: settings, tokens and made-up records.

#![allow(clippy::indexing_slicing, clippy::unwrap_used)]

use std::rc::Rc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::Sha256;

use crate::config::{Config, Error};
use crate::scope::Grant;
use crate::screen::{Cleared, Expect, Fault, Head, Screen};
use crate::token::{Millis, Presented, Principal, Unverified, Verifier};

pub const BASE: &str = "https://fhir.example.org/fhir";
pub const ISSUER: &str = "https://auth.example.org";
pub const NOW: Millis = 1_000_000_000;
const SECRET: [u8; 32] = [7; 32];

/// Lays `over` on `base`, object by object. A null removes a key.
pub fn merged(mut base: Value, over: Value) -> Value {
    match (&mut base, over) {
        (Value::Object(members), Value::Object(over)) => {
            for (key, value) in over {
                let old = members.remove(&key).unwrap_or(Value::Null);
                members.extend((!value.is_null()).then(|| (key, merged(old, value))));
            }
            base
        }
        (_, over) => over,
    }
}

/// The least settings with `over` laid on them. Its key `issuer` is laid on the one issuer.
pub fn try_config(mut over: Value) -> Result<Config, Error> {
    let keys = json!({"keys": [{"kty": "oct", "k": base64url(SECRET)}]});
    let issuer = json!({"issuer": ISSUER, "audiences": [BASE], "cluster": "auth", "jwks": keys});
    let issuer = merged(issuer, over.as_object_mut().unwrap().remove("issuer").unwrap_or(json!({})));
    let least = json!({"fhir": {"base_path": "/fhir", "public_url": BASE}, "issuers": [issuer]});
    Config::parse(merged(least, over).to_string().as_bytes(), &|name| (name == "SET").then(|| "s".repeat(32) + "\n"))
}

pub fn config(over: Value) -> Config {
    try_config(over).unwrap()
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn claims(over: Value) -> Value {
    merged(json!({"iss": ISSUER, "aud": BASE, "exp": NOW / 1000 + 600, "client_id": "app", "patient": "a"}), over)
}

pub fn signed(header: &str, payload: &str) -> String {
    let text = format!("{}.{}", base64url(header), base64url(payload));
    let mac = Hmac::<Sha256>::new_from_slice(&SECRET).unwrap().chain_update(&text).finalize().into_bytes();
    format!("{text}.{}", base64url(mac))
}

pub fn token(over: Value) -> String {
    signed(r#"{"alg":"HS256"}"#, &claims(over).to_string())
}

pub fn verify(config: &Config, token: &str, tenant: Option<&str>) -> Result<Rc<Principal>, Unverified> {
    Verifier::new(Rc::clone(&config.tokens), None).verify(Presented { token, tenant }, None, NOW)
}

/// The grant of a token of patient `a` with these scopes.
pub fn grant(config: &Config, scope: &str) -> Rc<Grant> {
    Rc::clone(&verify(config, &token(json!({"scope": scope})), None).unwrap().grant)
}

pub const OK: Head = Head { status: 200, is_json: true };

/// What the client gets of an answer that arrives in chunks of these sizes.
pub fn screen(
    expect: Expect,
    grant: &Rc<Grant>,
    text: &[u8],
    mut size: impl FnMut() -> usize,
) -> Result<Vec<u8>, Fault> {
    let (mut screen, mut out, mut rest) = (Screen::new(expect, grant, OK, 1 << 20)?, Vec::new(), text);
    while !rest.is_empty() {
        let (chunk, after) = rest.split_at(size().min(rest.len()));
        if screen.push(chunk, &mut out)? == Cleared::InPlace {
            out.extend_from_slice(chunk);
        }
        rest = after;
    }
    screen.finish(&mut out).map(|()| out)
}

pub fn to(target: &str) -> Value {
    json!({"reference": target})
}

pub fn observation(id: &str, patient: &str, category: &str) -> Value {
    json!({
        "resourceType": "Observation",
        "id": id,
        "meta": {"versionId": "3"},
        "category": [{"coding": [{"system": "cat", "code": category}]}],
        "subject": to(&format!("Patient/{patient}")),
    })
}

pub fn records() -> Vec<Value> {
    vec![
        json!({"resourceType": "Patient", "id": "a", "meta": {"versionId": "3"}}),
        json!({"resourceType": "Patient", "id": "b", "link": [{"other": to("Patient/a")}]}),
        json!({"resourceType": "Practitioner", "id": "doc"}),
        json!({"resourceType": "Group", "id": "g", "member": [{"entity": to("Patient/a")}]}),
        observation("lab-a", "a", "lab"),
        observation("vital-a", "a", "vital"),
        observation("lab-b", "b", "lab"),
        merged(observation("secret-a", "a", "lab"), json!({"meta": {"security": [{"code": "R"}]}})),
        merged(observation("about-a", "b", "lab"), json!({"focus": [to("Patient/a")]})),
        json!({"resourceType": "Provenance", "id": "of-a", "target": [to("Observation/lab-a")]}),
        json!({"resourceType": "Provenance", "id": "of-b", "target": [to("Observation/lab-b"), to("Practitioner/doc")]}),
        json!({"resourceType": "Binary", "id": "of-a", "securityContext": to("Observation/lab-a")}),
        json!({"resourceType": "Binary", "id": "of-b", "securityContext": to("Patient/b")}),
        json!({"resourceType": "Binary", "id": "loose"}),
    ]
}

/// Up to four scopes, of every context, with and without constraints.
#[cfg(test)]
pub fn random_scopes(random: &mut fastrand::Rng) -> String {
    let count = random.usize(..5);
    let mut pick = |options: &[&'static str]| options[random.usize(..options.len())];
    let mut scope = || {
        let context = pick(&["patient", "patient", "user", "system"]);
        let kind = pick(&["*", "*", "Observation", "Observation", "Patient", "Practitioner", "Provenance"]);
        let letters = pick(&["r", "s", "rs", "cud", "cruds", "cruds"]);
        format!(
            "{context}/{kind}.{letters}{}",
            pick(&["", "", "", "?category=cat|lab", "?category=vital", "?_id=lab-b"])
        )
    };
    (0..count).map(|_| scope()).collect::<Vec<_>>().join(" ")
}
