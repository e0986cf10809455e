//! Fetches the stored resources that a decision needs, a few at a time.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use abi::calls::Level;

use super::exchange::Exchange;
use super::forward;
use super::headers::HeaderList;
use super::host::{self, Call, CallAnswer};
use super::metrics::Counter;
use super::worker::{Purpose, Share, Worker};
use crate::fhir::media::FHIR_JSON;
use crate::fhir::site::{authority, split_origin};
use crate::policy::{Denial, Lookups, Reason};
use crate::screen::Fault;
use crate::token::{Endpoint, Principal};

const CONCURRENCY: usize = 8;
/// Counts the filters that a pre-read has passed. A gateway's may rightly pass a sidecar's.
const HOPS: &str = "x-smart-fhir-pre-read";
const MAX_HOPS: u8 = 3;
/// Headers that are about the client's own request, and not about who asks.
const OWN_NAMES: [&str; 11] = [
    "cache-control",
    "expect",
    "prefer",
    "range",
    "te",
    "trailer",
    "x-cascade",
    "x-original-url",
    "x_original_url",
    "x-provenance",
    HOPS,
];
const OWN_PREFIXES: [&str; 5] = [":", "accept", "content-", "if-", "x-envoy-"];

/// Dropping it lets go of all that was fetched or is on its way.
pub struct PreReads {
    worker: Rc<Worker>,
    pub lookups: Lookups,
    queue: Vec<String>,
    in_flight: Vec<u32>,
    share: Share,
}

/// The request on whose behalf pre-reads are made.
pub struct Origin<'a> {
    pub worker: &'a Worker,
    pub headers: &'a HeaderList,
    pub principal: &'a Principal,
    pub exchange: &'a Weak<RefCell<Exchange>>,
}

/// Refuses a pre-read that has come back. One without a token has, as only this filter removes it.
#[inline(always)]
pub fn check_for_loop(headers: &HeaderList) -> Result<(), Denial> {
    match hops(headers) {
        0 => Ok(()),
        count if count < MAX_HOPS && headers.has("authorization") => Ok(()),
        _ => Err(Denial::looped()),
    }
}

/// A loop's error must reach the first request, so each filter on the way back passes it on.
#[inline(always)]
pub fn is_pre_read(headers: &HeaderList) -> bool {
    hops(headers) > 0
}

#[inline]
fn hops(headers: &HeaderList) -> u8 {
    headers.text(HOPS).and_then(|count| count.parse().ok()).unwrap_or(0)
}

impl PreReads {
    pub fn new(worker: &Rc<Worker>) -> Self {
        let (lookups, share) = (Lookups::default(), Share::of(worker));
        Self { worker: Rc::clone(worker), lookups, queue: Vec::new(), in_flight: Vec::new(), share }
    }

    /// Queues what the last decision lacked.
    pub fn queue(&mut self, wanted: Vec<String>) -> Result<(), Denial> {
        let limit = self.worker.config.limits.pre_reads;
        if self.lookups.count() + wanted.len() > limit {
            return Err(Reason::TooLarge
                .because(format!("The request needs more than {limit} pre-reads (limits.pre_reads). Split it.")));
        }
        self.queue = wanted.into_iter().rev().collect();
        Ok(())
    }

    pub fn is_done(&self) -> bool {
        self.queue.is_empty() && self.in_flight.is_empty()
    }

    pub fn send(&mut self, origin: &Origin<'_>) -> Result<(), Denial> {
        while let Some(url) = (self.in_flight.len() < CONCURRENCY).then(|| self.queue.pop()).flatten() {
            origin.worker.metrics.add(Counter::PreReads, 1);
            self.in_flight.push(origin.send(url).map_err(|why| {
                host::log(Level::Warn, &format!("a pre-read was not sent: {why}"));
                Reason::PreReadFailed.because(
                    "The FHIR server cannot be reached for a pre-read. Try again. If this lasts, \
                     the operator must check fhir.cluster; \
                     an Istio sidecar needs a Sidecar resource with a defaultEndpoint.",
                )
            })?);
        }
        Ok(())
    }

    pub fn record(&mut self, token: u32, url: String, answer: &CallAnswer) -> Result<(), Denial> {
        self.in_flight.retain(|own| *own != token);
        let body = answer
            .body(self.worker.config.limits.resource_bytes)
            .ok_or_else(|| Denial::for_answer(Fault::TooLarge, false))?;
        self.lookups.record(url, answer.status, answer.headers.text("etag").map(str::to_owned), body)?;
        self.share.resize(self.lookups.bytes())
    }
}

impl Drop for PreReads {
    #[inline(never)]
    fn drop(&mut self) {
        self.in_flight.iter().for_each(|token| self.worker.forget_call(*token));
    }
}

impl Origin<'_> {
    /// The client's other headers go along, so that the server picks the same store for both requests.
    fn send(&self, url: String) -> Result<u32, String> {
        let (config, site) = (&self.worker.config, &self.principal.grant.site);
        let cluster =
            config.pre_read_cluster.clone().or_else(host::route_cluster).ok_or("the request's route has no cluster")?;
        let (host, base) = match site.upstream_url.as_deref().and_then(split_origin) {
            Some((origin, path)) => (authority(origin), path),
            None => (self.headers.text(":authority").unwrap_or("fhir"), site.base_path.as_str()),
        };
        let is_copied = |name: &str| {
            let is_own = OWN_NAMES.contains(&name) || OWN_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
            !is_own && !forward::carries_claim(config, name) && (name != "authorization" || config.forwards_token)
        };
        let claims: Vec<_> = forward::claims(config, self.principal).collect();
        let hops = (hops(self.headers) + 1).to_string();
        let mut headers = vec![("accept", FHIR_JSON), ("cache-control", "no-cache"), (HOPS, &hops)];
        headers.extend(
            self.headers
                .iter()
                .filter(|(name, _)| is_copied(name))
                .filter_map(|(name, value)| Some((name, std::str::from_utf8(value).ok()?))),
        );
        headers.extend(claims.iter().map(|(name, value)| (*name, value.as_ref())));
        let endpoint = Endpoint { cluster, authority: host.to_owned(), path: format!("{base}/{url}") };
        let call = Call { endpoint: &endpoint, headers, body: None, timeout: config.pre_read_timeout };
        self.worker.call(call, Purpose::PreRead(Weak::clone(self.exchange), url))
    }
}
