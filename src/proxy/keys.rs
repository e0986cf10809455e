//! Fetches issuers' keys, and shares them between workers.

use std::cell::Cell;

use abi::calls::{self, Level};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

use super::host::{self, Call, CallAnswer};
use super::metrics::Counter;
use super::worker::{Purpose, Worker};
use crate::token::refresh::{Ledger, Prospect};
use crate::token::{Endpoint, Issuer, KeySet, KeySource, Millis, SECOND};

const MAX_DOCUMENT_BYTES: usize = 1 << 20;
/// How often each worker looks for keys that another has fetched.
const LOOK_INTERVAL: Millis = SECOND / 2;
const CAS_TRIES: usize = 16;

/// A slot for each issuer whose keys are fetched.
pub struct Keyring {
    slots: Vec<Option<Slot>>,
    looked_at: Cell<Millis>,
}

struct Slot {
    ledger_key: String,
    keys_key: String,
    /// The version that this worker has parsed; 0 for none.
    loaded: Cell<u64>,
}

#[derive(Clone, Copy)]
pub enum Step {
    Discovery,
    Keys,
}

impl Keyring {
    pub fn new(issuers: &[Issuer]) -> Self {
        Self { slots: issuers.iter().map(Slot::new).collect(), looked_at: Cell::new(0) }
    }

    /// Starts the fetches that are due, and takes on what others have fetched.
    pub fn tend(&self, worker: &Worker, now: Millis) {
        if now.abs_diff(self.looked_at.get()) >= LOOK_INTERVAL {
            self.looked_at.set(now);
            let ages = (0..self.slots.len()).filter_map(|at| self.tend_one(worker, at, now)?.age(now));
            worker.metrics.set_key_age(ages.max().unwrap_or(0) / SECOND);
        }
    }

    /// Only from the root context.
    pub fn tend_one(&self, worker: &Worker, at: usize, now: Millis) -> Option<Ledger> {
        let (slot, issuer) = self.slot(worker, at)?;
        let (begins, ledger) = slot.update(|ledger| ledger.begin(issuer.schedule, now))?;
        slot.load(worker, at, issuer, &ledger, now);
        match &issuer.keys {
            KeySource::Jwks(endpoint) if begins => self.fetch(worker, at, endpoint, Step::Keys),
            KeySource::Discovery(endpoint) if begins => self.fetch(worker, at, endpoint, Step::Discovery),
            _ => {}
        }
        Some(ledger)
    }

    /// Takes on the newest keys. True if this worker did not have them yet.
    pub fn catch_up(&self, worker: &Worker, at: usize, now: Millis) -> bool {
        self.slot(worker, at).is_some_and(|(slot, issuer)| slot.load(worker, at, issuer, &slot.read().0, now))
    }

    /// Asks for a fetch. Also gives the count of ended fetches, by which a waiter sees the next one end.
    pub fn demand(&self, worker: &Worker, at: usize, now: Millis) -> (Prospect, u64) {
        let demanded = self.slot(worker, at).and_then(|(slot, issuer)| {
            // Another worker's fetch may have ended since this one caught up.
            let is_behind =
                |ledger: &Ledger| ledger.has_keys(issuer.schedule, now) && ledger.version != slot.loaded.get();
            slot.update(|ledger| {
                if is_behind(ledger) {
                    (Prospect::Wait, 0)
                } else {
                    (ledger.demand(issuer.schedule, now), ledger.attempts)
                }
            })
        });
        demanded.map_or((Prospect::Unavailable, 0), |(outcome, _)| outcome)
    }

    pub fn on_answer(&self, worker: &Worker, at: usize, step: Step, answer: &CallAnswer) {
        let Some((_, issuer)) = self.slot(worker, at) else {
            return;
        };
        let document = match answer.status {
            200 => answer.body(MAX_DOCUMENT_BYTES).ok_or_else(|| "the answer is larger than 1 MiB".to_owned()),
            0 => Err("the call was reset".to_owned()),
            status => Err(format!("the answer was {status}")),
        };
        match (document, step, &issuer.keys) {
            (Ok(document), Step::Discovery, KeySource::Discovery(discovery)) => {
                match issuer.discovered(discovery, &document) {
                    Ok(endpoint) => self.fetch(worker, at, &endpoint, Step::Keys),
                    Err(why) => self.end(worker, at, Err(why.to_owned())),
                }
            }
            (document, ..) => self.end(
                worker,
                at,
                document.and_then(|text| KeySet::fetched(&text).map(|_| text).map_err(str::to_owned)),
            ),
        }
    }

    fn slot<'a>(&'a self, worker: &'a Worker, at: usize) -> Option<(&'a Slot, &'a Issuer)> {
        self.slots.get(at)?.as_ref().zip(worker.config.tokens.issuers.get(at))
    }

    fn fetch(&self, worker: &Worker, at: usize, endpoint: &Endpoint, step: Step) {
        let timeout = self.slot(worker, at).map_or(0, |(_, issuer)| issuer.schedule.timeout);
        let headers =
            vec![("accept", "application/json, application/jwk-set+json"), ("user-agent", "smart-fhir-filter")];
        if let Err(why) = worker.call(Call { endpoint, headers, body: None, timeout }, Purpose::Keys(at, step)) {
            self.end(worker, at, Err(why));
        }
    }

    fn end(&self, worker: &Worker, at: usize, document: Result<Vec<u8>, String>) {
        let Some((slot, issuer)) = self.slot(worker, at) else {
            return;
        };
        worker.metrics.add(Counter::KeyFetches, 1);
        match &document {
            Ok(text) => _ = calls::set_shared(&slot.keys_key, text, None),
            Err(why) => {
                worker.metrics.add(Counter::KeyFetchFailures, 1);
                host::log(Level::Warn, &format!("the keys of {} were not fetched: {why}", issuer.name));
            }
        }
        let now = host::now();
        if let Some(((), ledger)) = slot.update(|ledger| ledger.end(document.is_ok(), now)) {
            slot.load(worker, at, issuer, &ledger, now);
        }
    }
}

impl Slot {
    fn new(issuer: &Issuer) -> Option<Self> {
        let (KeySource::Jwks(endpoint) | KeySource::Discovery(endpoint)) = &issuer.keys else {
            return None;
        };
        // Under Istio, all plugins share one store.
        let name = URL_SAFE_NO_PAD.encode(Sha256::digest(format!("{:?} {endpoint:?}", issuer.name)));
        let key = |part| format!("smart-fhir-filter/1/{name}/{part}");
        let slot = Self { ledger_key: key("ledger"), keys_key: key("keys"), loaded: Cell::new(0) };
        // Compare-and-swap needs a value to compare with. The first VM is configured before any worker runs.
        if slot.read().1.is_none() {
            _ = calls::set_shared(&slot.ledger_key, b"{}", None);
        }
        Some(slot)
    }

    fn read(&self) -> (Ledger, Option<u32>) {
        let (bytes, cas) = calls::shared(&self.ledger_key).ok().unzip();
        (bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default(), cas)
    }

    fn update<T>(&self, change: impl Fn(&mut Ledger) -> T) -> Option<(T, Ledger)> {
        (0..CAS_TRIES).find_map(|_| {
            let (before, cas) = self.read();
            let mut ledger = before.clone();
            let outcome = change(&mut ledger);
            let is_stored = ledger == before
                || calls::set_shared(&self.ledger_key, &serde_json::to_vec(&ledger).ok()?, cas).is_ok();
            is_stored.then_some((outcome, ledger))
        })
    }

    /// Makes the worker's keys those of the ledger. True if they changed.
    fn load(&self, worker: &Worker, at: usize, issuer: &Issuer, ledger: &Ledger, now: Millis) -> bool {
        let version = if ledger.has_keys(issuer.schedule, now) { ledger.version } else { 0 };
        let differs = self.loaded.replace(version) != version;
        if differs {
            let stored = (version > 0).then(|| calls::shared(&self.keys_key).ok()).flatten();
            worker
                .verifier
                .borrow_mut()
                .set_keys(at, stored.and_then(|(text, _)| KeySet::fetched(&text).ok()).unwrap_or_default());
        }
        differs
    }
}
