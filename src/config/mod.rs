//! From JSON to the valid settings that the other modules own.

mod access;
mod discovery;
mod error;
pub mod file;
mod issuer;
mod server;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;
use std::rc::Rc;

pub use error::Error;
use file::{File, Mode, Secret};
use serde_json::Value;

use crate::fhir::json::strict;
use crate::token::{Endpoint, Millis, SECOND};
use crate::{audit, policy, token};

const MIB: u32 = 1 << 20;
/// Envoy gives a module 1 GiB, and a body is held more than once on its way through.
const MAX_BYTES: u32 = 512 * MIB;
const MIN_LINK_SECRET_BYTES: usize = 32;

pub struct Config {
    pub tokens: Rc<token::Settings>,
    pub policy: policy::Settings,
    pub limits: Limits,
    pub audit: Option<audit::Settings>,
    pub observes: bool,
    pub host_verification: bool,
    pub forwards_token: bool,
    pub filter_state: bool,
    pub pre_read_cluster: Option<String>,
    pub pre_read_timeout: Millis,
}

pub struct Limits {
    pub token_bytes: usize,
    pub request_body_bytes: usize,
    pub resource_bytes: usize,
    pub buffered_bytes: usize,
    pub host_buffer_bytes: usize,
    pub waiting_requests: usize,
    pub pre_reads: usize,
}

/// Gives the value of an environment variable.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

impl Config {
    pub fn parse(text: &[u8], environment: Environment<'_>) -> Result<Self, Error> {
        if text.trim_ascii().is_empty() {
            return Err(Error::at("", "the settings are empty; `fhir` and `issuers` are required"));
        }
        Self::from_value(
            strict::tree(text).map_err(|error| Error::at("", format!("the settings are not JSON: {error}")))?,
            environment,
        )
    }

    pub fn from_value(mut value: Value, environment: Environment<'_>) -> Result<Self, Error> {
        if !value.is_object() {
            return Err(Error::at("", "the settings must be an object with `fhir` and `issuers`"));
        }
        tidy(&mut value);
        let file: File = serde_path_to_error::deserialize(value)?;
        let definitions = file.fhir.version.definitions();
        let layout = Rc::new(server::layout(&file.fhir).map_err(|error| error.under("fhir"))?);
        let issuers = issuer::all(file.issuers, &layout, definitions, environment)?;
        let limits = &file.limits;
        let policy = policy::Settings {
            public_paths: server::public_paths(&file.public_paths, &file.fhir.base_path, &layout, definitions)?,
            layout: Rc::clone(&layout),
            smart_configuration: file
                .smart_configuration
                .map(discovery::document)
                .transpose()
                .map_err(|error| error.under("smart_configuration"))?,
            read_implies_search: file.read_implies_search,
            // An observer makes no pre-reads, and judges a read by its answer too.
            host_holds_headers: file.host_holds_headers || file.mode == Mode::Observe,
            hide_outside: match file.compartment.outside_status {
                None | Some(403) => false,
                Some(404) => true,
                Some(_) => return Err(Error::at("compartment.outside_status", "must be 403 or 404")),
            },
            operations: access::operations(file.operations, definitions)?,
            link_secrets: file
                .bulk_export
                .map(|export| link_secrets(export.link_secret.into_vec(), environment))
                .transpose()?,
            max_url_bytes: number("limits.url_bytes", limits.url_bytes, 16_384, 1..=MIB)?,
            max_entries: number("limits.bundle_entries", limits.bundle_entries, 20_000, 1..=1_000_000)?,
        };
        let tokens = token::Settings {
            rules: access::rules(file.rules, definitions, &issuers, &layout)?,
            compartment: Rc::new(
                access::compartment(file.compartment, definitions).map_err(|error| error.under("compartment"))?,
            ),
            forwarded: server::forwarded(file.forward.claims)?,
            skew: seconds("tokens.clock_skew_seconds", file.tokens.clock_skew_seconds, 60, 0..=3600)?,
            cache_bytes: number("tokens.cache_bytes", file.tokens.cache_bytes, 16 * MIB, 0..=MAX_BYTES)?,
            issuers,
            layout,
        };
        Ok(Self {
            tokens: Rc::new(tokens),
            policy,
            limits: Limits {
                token_bytes: number("limits.token_bytes", limits.token_bytes, 32_768, 1..=MIB)?,
                request_body_bytes: number(
                    "limits.request_body_bytes",
                    limits.request_body_bytes,
                    32 * MIB,
                    1..=MAX_BYTES / 4,
                )?,
                resource_bytes: number("limits.resource_bytes", limits.resource_bytes, 32 * MIB, 1..=MAX_BYTES / 4)?,
                buffered_bytes: number("limits.buffered_bytes", limits.buffered_bytes, 256 * MIB, 1..=MAX_BYTES)?,
                host_buffer_bytes: number("host_buffer_bytes", file.host_buffer_bytes, MIB, 1024..=MAX_BYTES)?,
                waiting_requests: number("limits.waiting_requests", limits.waiting_requests, 1024, 1..=1_000_000)?,
                pre_reads: number("limits.pre_reads", limits.pre_reads, 256, 1..=100_000)?,
            },
            audit: file
                .audit
                .map(|audit| audit_settings(audit, file.fhir.version, environment))
                .transpose()
                .map_err(|error| error.under("audit"))?,
            observes: file.mode == Mode::Observe,
            host_verification: file.tokens.host_verification.unwrap_or(true),
            forwards_token: file.forward.token.unwrap_or(true),
            filter_state: file.filter_state,
            pre_read_timeout: seconds(
                "fhir.pre_read_timeout_seconds",
                file.fhir.pre_read_timeout_seconds,
                10,
                1..=600,
            )?,
            pre_read_cluster: file.fhir.cluster,
        })
    }
}

/// Istio passes every number as a float.
fn tidy(value: &mut Value) {
    match value {
        Value::Number(number) if number.is_f64() => {
            if let Some(whole) = number.as_f64().filter(|float| float.fract() == 0.0 && (0.0..1e15).contains(float)) {
                *value = (whole as u64).into();
            }
        }
        Value::Array(items) => items.iter_mut().for_each(tidy),
        Value::Object(members) => members.values_mut().for_each(tidy),
        _ => {}
    }
}

fn number(key: &str, given: Option<u32>, default: u32, range: RangeInclusive<u32>) -> Result<usize, Error> {
    let value = given.unwrap_or(default);
    if range.contains(&value) {
        Ok(value as usize)
    } else {
        Err(Error::at(key, format!("must be from {} to {}", range.start(), range.end())))
    }
}

fn seconds(key: &str, given: Option<u32>, default: u32, range: RangeInclusive<u32>) -> Result<Millis, Error> {
    number(key, given, default, range).map(|seconds| seconds as Millis * SECOND)
}

fn endpoint(key: &str, cluster: Option<&str>, url: &str) -> Result<Endpoint, Error> {
    let cluster = cluster
        .filter(|name| !name.is_empty())
        .ok_or_else(|| Error::at("cluster", format!("is required, to reach {url}")))?;
    Endpoint::new(cluster, url.trim())
        .ok_or_else(|| Error::at(key, "must be an http:// or https:// URL, without credentials or a fragment"))
}

impl Secret {
    /// A line break at the end, as a file or `echo` leaves it, is no part of a secret.
    fn reveal(self, key: &str, environment: Environment<'_>) -> Result<String, Error> {
        let text = match self {
            Self::Text(text) => text,
            Self::Env { env } => environment(&env).ok_or_else(|| {
                Error::at(
                    key,
                    format!(
                        "the environment variable {env} is not set for the module; list it in \
                     vm_config.environment_variables, or Istio's vmConfig.env"
                    ),
                )
            })?,
        };
        Some(text.trim_end_matches(['\r', '\n']).to_owned())
            .filter(|text| !text.is_empty())
            .ok_or_else(|| Error::at(key, "is empty"))
    }
}

fn link_secrets(listed: Vec<Secret>, environment: Environment<'_>) -> Result<Rc<[String]>, Error> {
    const KEY: &str = "bulk_export.link_secret";
    let secrets = listed.into_iter().map(|secret| secret.reveal(KEY, environment)).collect::<Result<Rc<[_]>, _>>()?;
    if secrets.is_empty() || secrets.iter().any(|secret| secret.len() < MIN_LINK_SECRET_BYTES) {
        return Err(Error::at(
            KEY,
            format!("needs at least {MIN_LINK_SECRET_BYTES} bytes; `openssl rand -base64 32` makes one"),
        ));
    }
    Ok(secrets)
}

fn audit_settings(
    file: file::Audit,
    version: crate::fhir::definitions::Version,
    environment: Environment<'_>,
) -> Result<audit::Settings, Error> {
    let authorization = file.authorization.map(|secret| secret.reveal("authorization", environment)).transpose()?;
    if authorization.as_ref().is_some_and(|value| value.contains(char::is_control)) {
        return Err(Error::at("authorization", "may not hold control characters"));
    }
    Ok(audit::Settings {
        endpoint: endpoint("url", Some(&file.cluster), &file.url)?,
        authorization,
        version,
        queue_events: number("queue_events", file.queue_events, 10_000, 1..=100_000)?,
        batch_events: number("batch_events", file.batch_events, 200, 1..=1000)?,
    })
}
