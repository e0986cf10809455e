//! Envoy metrics. Counts gather in the worker and go to the host on each tick, which spares every
//! request a host call.

use std::cell::Cell;

use abi::calls::{self, Metric};

use crate::policy::Reason;

macro_rules! counters {
    ($($variant:ident: $name:literal,)*) => {
        #[derive(Clone, Copy)]
        pub enum Counter { $($variant),* }

        const NAMES: &[&str] = &[$($name),*];
    };
}

counters! {
    Allowed: "allowed",
    Undecided: "undecided",
    EntriesDropped: "entries_dropped",
    CacheHits: "token_cache_hits",
    CacheMisses: "token_cache_misses",
    KeyFetches: "key_fetches",
    KeyFetchFailures: "key_fetch_failures",
    Introspections: "introspections",
    PreReads: "pre_reads",
    AuditSent: "audit_events_sent",
    AuditDropped: "audit_events_dropped",
}

pub struct Metrics {
    /// The plain counters, then one for each reason. Each has its id and what is not flushed yet.
    counters: Vec<(Option<u32>, Cell<u64>)>,
    key_age: Option<u32>,
}

impl Metrics {
    pub fn define(observes: bool) -> Self {
        let define = |kind, name: &str| calls::define_metric(kind, &format!("smart_fhir.{name}")).ok();
        let verb = if observes { "would_refuse" } else { "refused" };
        let names = NAMES
            .iter()
            .map(|name| (*name).to_owned())
            .chain(Reason::ALL.iter().map(|reason| format!("{verb}.{}", reason.name())));
        let counters = names.map(|name| (define(Metric::Counter, &name), Cell::new(0))).collect();
        Self { counters, key_age: define(Metric::Gauge, "key_age_seconds") }
    }

    pub fn add(&self, counter: Counter, count: u64) {
        self.add_at(counter as usize, count);
    }

    pub fn count_refusal(&self, reason: Reason) {
        self.add_at(NAMES.len() + reason as usize, 1);
    }

    fn add_at(&self, at: usize, count: u64) {
        self.counters.get(at).inspect(|(_, pending)| pending.set(pending.get() + count));
    }

    pub fn set_key_age(&self, seconds: u64) {
        self.key_age.inspect(|id| _ = calls::record_metric(*id, seconds));
    }

    pub fn flush(&self) {
        for (id, pending) in self.counters.iter().filter(|(_, pending)| pending.get() > 0) {
            id.inspect(|id| _ = calls::increment_metric(*id, pending.take() as i64));
        }
    }
}
