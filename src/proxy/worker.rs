//! What all the streams of one Envoy worker share, and the work that is done between requests.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use abi::calls::{self, Level};
use foldhash::HashMap;

use super::exchange::Exchange;
use super::host::{self, Call, CallAnswer};
use super::keys::{Keyring, Step};
use super::metrics::{Counter, Metrics};
use super::waiting::{Question, Waiting};
use crate::audit;
use crate::config::Config;
use crate::fhir::media::FHIR_JSON;
use crate::policy::{Denial, Reason};
use crate::token::{HostVerifier, Millis, SECOND, Verifier};

const AUDIT_TIMEOUT: Millis = 10 * SECOND;
const MAX_AUDIT_ANSWER_BYTES: usize = 8 << 20;

pub struct Worker {
    pub config: Config,
    pub verifier: RefCell<Verifier>,
    pub keyring: Keyring,
    pub waiting: Waiting,
    pub metrics: Metrics,
    pub audit_queue: RefCell<audit::Queue>,
    /// The id of its root context.
    pub root: u32,
    calls: RefCell<HashMap<u32, Purpose>>,
    postponed: RefCell<Vec<Weak<RefCell<Exchange>>>>,
    buffered: Cell<usize>,
    pace: Cell<Pace>,
}

/// What a call under way is for.
pub enum Purpose {
    Keys(usize, Step),
    Introspection(Question),
    PreRead(Weak<RefCell<Exchange>>, String),
    Audit,
}

/// Milliseconds to the next tick. Nothing wakes another worker, so each polls while a request waits.
#[derive(Clone, Copy, PartialEq)]
enum Pace {
    AtOnce = 1,
    Polling = 5,
    Idle = 200,
}

impl Worker {
    /// Envoy also configures a VM that it throws away, so calls start from the first tick.
    pub fn start(root: u32, config: Config) -> Rc<Self> {
        let host_verifier = config.host_verification.then_some(host::verify_signature as HostVerifier);
        let worker = Self {
            verifier: RefCell::new(Verifier::new(Rc::clone(&config.tokens), host_verifier)),
            keyring: Keyring::new(&config.tokens.issuers),
            waiting: Waiting::default(),
            metrics: Metrics::define(config.observes),
            audit_queue: RefCell::default(),
            root,
            calls: RefCell::default(),
            postponed: RefCell::default(),
            buffered: Cell::new(0),
            pace: Cell::new(Pace::Idle),
            config,
        };
        worker.hurry();
        Rc::new(worker)
    }

    pub fn on_tick(&self) {
        let now = host::now();
        self.keyring.tend(self, now);
        self.waiting.ask_issuers(self);
        self.waiting.wake_for_keys(self, now);
        self.postponed.take().iter().for_each(|exchange| with(exchange, Exchange::resume));
        host::enter(self.root);
        self.send_audit(now);
        self.metrics.flush();
        self.set_pace(if self.waiting.polls() { Pace::Polling } else { Pace::Idle });
    }

    /// Asks for a tick. A call that several requests wait for starts there, so that it outlives each.
    pub fn hurry(&self) {
        if self.pace.get() == Pace::Idle {
            self.set_pace(Pace::AtOnce);
        }
    }

    /// Has the request go on at the next tick.
    pub fn postpone(&self, exchange: Weak<RefCell<Exchange>>) {
        self.postponed.borrow_mut().push(exchange);
        self.hurry();
    }

    fn set_pace(&self, pace: Pace) {
        if self.pace.replace(pace) != pace {
            _ = calls::set_tick_period(pace as u32);
        }
    }

    pub fn call(&self, call: Call<'_>, purpose: Purpose) -> Result<u32, String> {
        call.send().inspect(|token| drop(self.calls.borrow_mut().insert(*token, purpose)))
    }

    /// The answer to a stream's call may never be delivered once the stream has ended.
    pub fn forget_call(&self, token: u32) {
        self.calls.borrow_mut().remove(&token);
    }

    pub fn on_call_answered(&self, token: u32, header_count: usize, size: usize) {
        let Some(purpose) = self.calls.borrow_mut().remove(&token) else {
            return;
        };
        let answer = CallAnswer::current(header_count, size);
        match purpose {
            Purpose::Keys(issuer, step) => {
                self.keyring.on_answer(self, issuer, step, &answer);
                self.waiting.wake_for_keys(self, host::now());
            }
            Purpose::Introspection(question) => self.waiting.on_introspected(self, &question, &answer),
            Purpose::PreRead(exchange, url) => with(&exchange, |exchange| exchange.on_pre_read(token, url, &answer)),
            Purpose::Audit => {
                let body = (200..300)
                    .contains(&answer.status)
                    .then(|| answer.body(MAX_AUDIT_ANSWER_BYTES).unwrap_or_default());
                self.settle_audit(body.as_deref().ok_or_else(|| format!("it answered {}", answer.status)));
                self.send_audit(host::now());
            }
        }
    }

    fn send_audit(&self, now: Millis) {
        let Some(settings) = &self.config.audit else {
            return;
        };
        let Some(bundle) = self.audit_queue.borrow_mut().batch(settings, now) else {
            return;
        };
        let mut headers = vec![("content-type", FHIR_JSON), ("accept", FHIR_JSON), ("prefer", "return=minimal")];
        headers.extend(settings.authorization.as_deref().map(|value| ("authorization", value)));
        let call =
            Call { endpoint: &settings.endpoint, headers, body: Some(bundle.as_bytes()), timeout: AUDIT_TIMEOUT };
        if let Err(why) = self.call(call, Purpose::Audit) {
            self.settle_audit(Err(why));
        }
    }

    fn settle_audit(&self, answer: Result<&[u8], String>) {
        let answer =
            answer.inspect_err(|why| host::log(Level::Warn, &format!("AuditEvents were not delivered: {why}")));
        let settled = self.audit_queue.borrow_mut().settle(answer.ok(), host::now());
        self.metrics.add(Counter::AuditSent, settled.sent);
        self.metrics.add(Counter::AuditDropped, settled.dropped);
    }
}

/// Takes the step unless the stream has ended.
fn with(exchange: &Weak<RefCell<Exchange>>, step: impl FnOnce(&mut Exchange)) {
    if let Some(Ok(mut exchange)) = exchange.upgrade().as_deref().map(RefCell::try_borrow_mut) {
        step(&mut exchange);
    }
}

/// One stream's part of the bytes that a worker may hold back.
pub struct Share {
    worker: Rc<Worker>,
    bytes: usize,
}

impl Share {
    pub fn of(worker: &Rc<Worker>) -> Self {
        Self { worker: Rc::clone(worker), bytes: 0 }
    }

    pub fn resize(&mut self, bytes: usize) -> Result<(), Denial> {
        let total = self.worker.buffered.get() - self.bytes + bytes;
        if bytes > self.bytes && total > self.worker.config.limits.buffered_bytes {
            return Err(Reason::Overloaded
                .because("Too many large bodies are being inspected at once (limits.buffered_bytes). Try again."));
        }
        self.worker.buffered.set(total);
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        _ = self.resize(0);
    }
}
