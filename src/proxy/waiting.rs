//! Requests that wait for an issuer: for its keys, or for its word on a token.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use abi::calls::Level;
use foldhash::HashMap;

use super::host::{self, Call, CallAnswer};
use super::metrics::Counter;
use super::worker::{Purpose, Worker};
use crate::policy::{Denial, Reason};
use crate::token::{Millis, introspection};

const MAX_ANSWER_BYTES: usize = 256 << 10;

/// What has come for a request that waited.
#[derive(Clone, Copy)]
pub enum News<'a> {
    KeysFetched,
    Introspected(&'a [u8]),
    IssuerFailed,
}

pub trait Wake {
    fn wake(&mut self, news: News<'_>);
    /// Whether nobody is left to care.
    fn has_left(&self) -> bool;
}

pub type Waiter = Rc<RefCell<dyn Wake>>;

/// An issuer's place in the settings, and a token to ask it about.
#[derive(Clone, Eq, Hash, PartialEq)]
pub struct Question(pub usize, pub Rc<str>);

struct KeyWaiter {
    waiter: Waiter,
    /// How many fetches had ended when it began to wait.
    attempts: u64,
    deadline: Millis,
}

#[derive(Default)]
pub struct Waiting {
    for_keys: RefCell<BTreeMap<usize, Vec<KeyWaiter>>>,
    /// Requests with the same token share one call.
    for_answers: RefCell<HashMap<Question, Vec<Waiter>>>,
    unasked: RefCell<Vec<Question>>,
    count: Cell<usize>,
}

impl Waiting {
    pub fn polls(&self) -> bool {
        !self.for_keys.borrow().is_empty() || !self.unasked.borrow().is_empty()
    }

    pub fn for_key(
        &self,
        worker: &Worker,
        waiter: Waiter,
        issuer: usize,
        attempts: u64,
        deadline: Millis,
    ) -> Result<(), Denial> {
        self.admit(worker)?;
        self.for_keys.borrow_mut().entry(issuer).or_default().push(KeyWaiter { waiter, attempts, deadline });
        Ok(())
    }

    pub fn for_answer(&self, worker: &Worker, waiter: Waiter, question: Question) -> Result<(), Denial> {
        self.admit(worker)?;
        let mut for_answers = self.for_answers.borrow_mut();
        let waiters = for_answers.entry(question.clone()).or_default();
        if waiters.is_empty() {
            self.unasked.borrow_mut().push(question);
        }
        waiters.push(waiter);
        Ok(())
    }

    fn admit(&self, worker: &Worker) -> Result<(), Denial> {
        if self.count.get() >= worker.config.limits.waiting_requests {
            return Err(Reason::Overloaded
                .because("Too many requests are waiting for an issuer (limits.waiting_requests). Try again."));
        }
        self.count.set(self.count.get() + 1);
        worker.hurry();
        Ok(())
    }

    /// Only from the root context.
    pub fn wake_for_keys(&self, worker: &Worker, now: Millis) {
        for (issuer, waiters) in self.for_keys.take() {
            let ledger = worker.keyring.tend_one(worker, issuer, now).unwrap_or_default();
            for entry in waiters {
                if ledger.attempts > entry.attempts {
                    self.wake(&entry.waiter, if ledger.last_failed { News::IssuerFailed } else { News::KeysFetched });
                } else if now >= entry.deadline || entry.waiter.try_borrow().is_ok_and(|waiter| waiter.has_left()) {
                    self.wake(&entry.waiter, News::IssuerFailed);
                } else {
                    self.for_keys.borrow_mut().entry(issuer).or_default().push(entry);
                }
            }
        }
    }

    /// Only from the root context.
    pub fn ask_issuers(&self, worker: &Worker) {
        for question in self.unasked.take() {
            let issuer = worker.config.tokens.issuers.get(question.0);
            let sent = issuer.and_then(|issuer| {
                let asking = issuer.introspection.as_ref()?;
                let body = introspection::request_body(&question.1);
                let length = body.len().to_string();
                let headers = vec![
                    ("authorization", asking.authorization.as_str()),
                    ("content-type", "application/x-www-form-urlencoded"),
                    ("content-length", &length),
                    ("accept", "application/json"),
                ];
                let call = Call {
                    endpoint: &asking.endpoint,
                    headers,
                    body: Some(body.as_bytes()),
                    timeout: issuer.schedule.timeout,
                };
                Some(worker.call(call, Purpose::Introspection(question.clone())))
            });
            worker.metrics.add(Counter::Introspections, 1);
            if let Err(why) = sent.unwrap_or_else(|| Err(String::new())) {
                self.tell(worker, &question, Err(why));
            }
        }
    }

    pub fn on_introspected(&self, worker: &Worker, question: &Question, answer: &CallAnswer) {
        let body = (answer.status == 200).then(|| answer.body(MAX_ANSWER_BYTES)).flatten();
        self.tell(
            worker,
            question,
            body.as_deref().ok_or_else(|| format!("the answer was {}, of {} bytes", answer.status, answer.size)),
        );
    }

    fn tell(&self, worker: &Worker, question: &Question, answer: Result<&[u8], String>) {
        let issuer = worker.config.tokens.issuers.get(question.0).map_or("", |issuer| &issuer.name);
        let news =
            answer.inspect_err(|why| host::log(Level::Warn, &format!("introspection at {issuer} failed: {why}")));
        let news = news.map_or(News::IssuerFailed, News::Introspected);
        let waiters = self.for_answers.borrow_mut().remove(question).unwrap_or_default();
        waiters.iter().for_each(|waiter| self.wake(waiter, news));
    }

    fn wake(&self, waiter: &Waiter, news: News<'_>) {
        self.count.set(self.count.get().saturating_sub(1));
        if let Ok(mut waiter) = waiter.try_borrow_mut() {
            waiter.wake(news);
        }
    }
}
