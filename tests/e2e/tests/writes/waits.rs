//! Bodies that have arrived whole while their headers wait. Envoy replays them to the filter afterwards.

use e2e::Refusal::AccessDenied;
use e2e::records::{bundle, entry};
use e2e::{Gateway, ISSUER, json};

use crate::OWN;
use crate::expect::{unchanged, withheld, written};
use crate::gates::{Cases, FRAMINGS, cases, run, started, usual};
use crate::samples::{lab, new_lab};

const CASES: Cases = cases![after_a_pre_read, after_the_issuer];

#[test]
fn a_body_outlasts_the_wait() {
    let introspection = json!({"url": format!("{ISSUER}/introspect"), "client_id": "c", "client_secret": "s"});
    for holds_headers in [false, true] {
        let setup = usual(json!({"host_holds_headers": holds_headers})).issuer(json!({"introspection": introspection}));
        run(&started(setup), &[CASES]);
    }
}

const DELAY: f64 = 0.1;

fn after_a_pre_read(gate: &Gateway) {
    gate.fhir.alter(|answer| answer.after(DELAY));
    for frame in FRAMINGS {
        let update = || frame(gate.request("PUT Observation/lab-a", OWN));
        unchanged(gate, update(), &lab("lab-a", "a"));
        withheld(gate, update().json(&lab("lab-a", "b")), AccessDenied);
    }
}

fn after_the_issuer(gate: &Gateway) {
    gate.auth.alter(|answer| answer.after(DELAY));
    let mut numbers = 0..;
    for frame in FRAMINGS {
        let mut with_a_new_token = |line| {
            let token = format!("opaque-{}", numbers.next().unwrap());
            gate.auth.activate(&token, gate.auth.token(OWN).claims());
            frame(gate.anonymous(line).bearer(&token))
        };
        unchanged(gate, with_a_new_token("POST Observation"), &new_lab("a"));
        withheld(gate, with_a_new_token("POST Observation").json(&new_lab("b")), AccessDenied);
        with_a_new_token("POST Observation/_search").form("code=1").send().assert_status(200);
        assert_eq!(gate.fhir.last_seen().form("code"), ["1"]);

        let update = bundle("transaction", [entry("PUT Observation/lab-a", Some(lab("lab-a", "a")))]);
        let write = written(gate, with_a_new_token("POST").json(&update));
        assert_eq!(write.json()["entry"][0]["resource"], lab("lab-a", "a"));
    }
}
