//! One Envoy for many cases, and the checks that they share.

use std::ops::Deref;

use e2e::records::{PRIVATE, searchset};
use e2e::{Answer, BASE, Credential, Gateway, Received, Refusal, Reply, Request, Value, json};

use crate::UPSTREAM;
use crate::samples::address;

pub use e2e::cases;
pub type Cases = e2e::Cases<Rig>;

/// How Envoy is set up.
#[derive(Clone, Copy)]
pub struct Host {
    pub holds_headers: bool,
    pub buffer_bytes: usize,
    /// On both sides.
    pub http2: bool,
}

impl Host {
    pub fn usual(holds_headers: bool) -> Self {
        Self { holds_headers, buffer_bytes: 1 << 20, http2: false }
    }

    /// With the buffer of Envoy Gateway.
    pub fn small(holds_headers: bool) -> Self {
        Self { buffer_bytes: 32 << 10, ..Self::usual(holds_headers) }
    }
}

pub struct Rig {
    gate: Gateway,
    pub host: Host,
}

impl Rig {
    pub fn start(host: Host, settings: Value) -> Self {
        let setup = Gateway::setup().buffer_limit(host.buffer_bytes as u32).settings(json!({
            "fhir": {"public_url": BASE, "upstream_url": UPSTREAM},
            "host_holds_headers": host.holds_headers,
            "host_buffer_bytes": host.buffer_bytes,
        }));
        let setup = if host.http2 { setup.http2_upstream() } else { setup };
        Self { gate: setup.settings(settings).start(), host }
    }

    pub fn run(self, topics: &[Cases]) {
        e2e::run_cases(&self, &self.fhir, topics);
    }

    /// A request in the host's version of HTTP. The FHIR server forgets those before it.
    pub fn request(&self, line: &str, credential: impl Credential) -> Request {
        self.fhir.forget();
        let request = self.gate.request(line, credential);
        if self.host.http2 { request.http2() } else { request }
    }

    pub fn get(&self, target: &str, credential: impl Credential) -> Reply {
        self.request(&format!("GET {target}"), credential).send()
    }

    /// Fixes the answer at a path below the base, for the rest of the case.
    pub fn answer(&self, path: &str, answer: Answer) {
        self.fhir.script(format!("/fhir/{path}").trim_end_matches('/'), answer);
    }

    pub fn store(&self, resource: &Value) {
        self.answer(&address(resource), Answer::json(200, resource));
    }

    pub fn finds(&self, path: &str, matches: &[Value], includes: &[Value]) {
        self.answer(path, Answer::json(200, &searchset(matches, includes)));
    }

    /// Both a read and a search give the resource unchanged.
    #[track_caller]
    pub fn shows(&self, resource: &Value, credential: impl Credential + Copy) {
        let (read, found) = self.read_and_search(resource, credential);
        assert_eq!(&read.assert_status(200).json(), resource);
        assert_eq!(&found.assert_status(200).json()["entry"][0]["resource"], resource, "{found}");
    }

    /// A read is refused, and a search comes back empty.
    #[track_caller]
    pub fn hides(&self, resource: &Value, credential: impl Credential + Copy) {
        let (read, found) = self.read_and_search(resource, credential);
        read.assert_refused(Refusal::AccessDenied);
        assert_eq!(found.assert_status(200).json(), json!({"resourceType": "Bundle", "type": "searchset"}));
    }

    /// The search is allowed, and this is how it reaches the server.
    #[track_caller]
    pub fn forwards(&self, target: &str, credential: impl Credential) -> Received {
        let reply = self.get(target, credential);
        assert_no_leak(reply.assert_status(200));
        self.fhir.last_seen()
    }

    /// The filter refuses by itself, and the server hears nothing.
    #[track_caller]
    pub fn stops(&self, target: &str, credential: impl Credential, refusal: Refusal) -> Reply {
        let reply = self.get(target, credential);
        reply.assert_refused(refusal);
        self.fhir.assert_untouched();
        reply
    }

    fn read_and_search(&self, resource: &Value, credential: impl Credential + Copy) -> (Reply, Reply) {
        let kind = resource["resourceType"].as_str().unwrap();
        self.store(resource);
        self.finds(kind, std::slice::from_ref(resource), &[]);
        (self.get(&address(resource), credential), self.get(kind, credential))
    }
}

impl Deref for Rig {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.gate
    }
}

#[track_caller]
pub fn assert_no_leak(reply: &Reply) {
    assert!(!reply.text().contains(PRIVATE), "a leak: {reply}");
}

/// For an answer that went wrong when its headers may have left: a refusal, or else a reset.
#[track_caller]
pub fn assert_refused_or_reset(reply: &Reply, refusal: Refusal) {
    assert_no_leak(reply);
    if reply.complete {
        reply.assert_refused(refusal);
    }
}
