//! Decisions against a made-up store. Each rule has a row that is allowed and one that is refused.

mod properties;
mod reads;
mod writes;

use serde_json::{Value, json};

use super::*;
use crate::config::Config;
use crate::testing::{self, config, records};

struct Asking<'a> {
    config: &'a Config,
    scope: &'a str,
    line: &'a str,
    headers: Vec<(&'a str, &'a str)>,
    body: Option<String>,
}

fn ask<'a>(config: &'a Config, scope: &'a str, line: &'a str) -> Asking<'a> {
    Asking { config, scope, line, headers: Vec::new(), body: None }
}

impl<'a> Asking<'a> {
    fn header(mut self, name: &'a str, value: &'a str) -> Self {
        self.headers.push((name, value));
        self
    }

    /// A string is the body's text.
    fn body(mut self, body: &Value) -> Self {
        if !self.headers.iter().any(|(name, _)| *name == "content-type") {
            self.headers.push((
                "content-type",
                if body.is_array() { "application/json-patch+json" } else { "application/fhir+json" },
            ));
        }
        Self { body: (!body.is_null()).then(|| body.as_str().map_or(body.to_string(), str::to_owned)), ..self }
    }

    fn plan(&self) -> Result<Plan, Denial> {
        let (method, rest) = self.line.split_once(' ').unwrap();
        let (settings, target) = (&self.config.policy, format!("/fhir/{rest}"));
        let headers = Headers::read(self.headers.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())));
        let body = self.body.as_ref().map_or(Body::Absent, |text| Body::Present(text.as_bytes()));
        let request = Request::new(&settings.layout, method, &target, headers, body);
        if let Some(plan) = gate(settings, &request)? {
            return Ok(plan);
        }
        let principal = testing::verify(self.config, &testing::token(json!({"scope": self.scope})), None).unwrap();
        let mut lookups = Lookups::default();
        loop {
            let verdict = decide(settings, &request, principal.caller(), &lookups);
            let wanted = lookups.take_wanted();
            if wanted.is_empty() {
                return verdict;
            }
            for url in wanted {
                let found = serve(&url).map(|found| found.to_string().into_bytes());
                let not_found = if url.ends_with("error-page") { b"<html>".to_vec() } else { Vec::new() };
                lookups.record(url, if found.is_some() { 200 } else { 404 }, None, found.unwrap_or(not_found))?;
            }
        }
    }

    fn status(&self) -> u16 {
        self.plan().map_or_else(|denial| denial.reason.status(), |_| 200)
    }
}

/// Of a search's parameters, the store heeds `_id` alone.
fn serve(url: &str) -> Option<Value> {
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let mut segments = path.split('/');
    let (kind, id) = (segments.next()?, segments.next());
    let mut found = records().into_iter().filter(|record| record["resourceType"] == kind);
    if let Some(id) = id {
        return found.find(|record| record["id"] == id);
    }
    let ids: Vec<_> = query.split('&').filter_map(|pair| pair.strip_prefix("_id=")).collect();
    let matches = found.filter(|record| ids.iter().all(|id| record["id"] == *id));
    Some(
        json!({"resourceType": "Bundle", "entry": matches.map(|record| json!({"resource": record})).collect::<Vec<_>>()}),
    )
}

fn entry(line: &str, resource: &Value) -> Value {
    let (method, url) = line.split_once(' ').unwrap();
    testing::merged(json!({"request": {"method": method, "url": url}}), json!({"resource": resource}))
}

fn bundle(kind: &str, entries: &[Value]) -> Value {
    json!({"resourceType": "Bundle", "type": kind, "entry": entries})
}

fn assert_statuses(config: &Config, rows: &[(&str, &str, u16)]) {
    for (scope, line, status) in rows {
        let asking = ask(config, scope, line);
        assert_eq!(asking.status(), *status, "{scope}: {line}: {:?}", asking.plan().err());
    }
}
