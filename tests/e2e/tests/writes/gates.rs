//! Gateways in both of the host's modes.

use e2e::{BASE, Gateway, Request, Setup, Value, json};

use crate::{ALL, UPSTREAM};

/// As small as Envoy Gateway's.
pub const BUFFER: usize = 32 << 10;

/// The ways in which a body can come.
pub const FRAMINGS: [fn(Request) -> Request; 4] = [
    |request| request,
    |request| request.chunked(20_000).note("chunked"),
    |request| request.http2().note("HTTP/2"),
    |request| request.chunked(20_000).trailer("x-end", "1").note("trailers"),
];

pub use e2e::cases;
pub type Cases = e2e::Cases<Gateway>;

/// A small buffer, and a server whose own name is not the public one.
pub fn usual(settings: Value) -> Setup {
    let own = json!({"fhir": {"public_url": BASE, "upstream_url": UPSTREAM}, "host_buffer_bytes": BUFFER});
    Gateway::setup().buffer_limit(BUFFER as u32).settings(own).settings(settings)
}

/// Both workers have keys afterwards, so that no body has to wait for the issuer.
pub fn started(setup: Setup) -> Gateway {
    let gate = setup.start();
    gate.request("GET Patient/a", ALL).burst(4);
    gate
}

pub fn run(gate: &Gateway, topics: &[Cases]) {
    e2e::run_cases(gate, &gate.fhir, topics);
}

/// Makes a test for each of the host's modes, which runs the cases on one Envoy with these settings.
macro_rules! in_both_modes {
    ($name:ident, $settings:expr, $cases:expr) => {
        mod $name {
            use super::*;
            use crate::gates::{run, started, usual};

            #[test]
            fn by_default() {
                run(&started(usual($settings)), $cases);
            }

            #[test]
            fn when_the_host_holds_headers() {
                run(&started(usual($settings).settings(e2e::json!({"host_holds_headers": true}))), $cases);
            }
        }
    };
}
pub(crate) use in_both_modes;
