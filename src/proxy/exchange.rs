//! One request, from its headers to the verdict and on to the FHIR server.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use proxy_wasm::types::Action;

use super::answer::{Flow, Stop};
use super::authenticate::authenticate;
use super::headers::HeaderList;
use super::host::{self, CallAnswer, Side};
use super::pre_read::{self, Origin, PreReads};
use super::upload::{Upload, does_not_fit};
use super::waiting::{News, Waiter, Wake};
use super::worker::Worker;
use super::{Handler, forward, report};
use crate::policy::{self, Answer, Body, BodyPlan, Denial, Plan, Reason};
use crate::screen::Expect;
use crate::token::Principal;

pub struct Exchange {
    worker: Rc<Worker>,
    id: u32,
    itself: Weak<RefCell<Self>>,
    headers: HeaderList,
    principal: Option<Rc<Principal>>,
    stage: Stage,
    upload: Upload,
    pre_reads: PreReads,
    answer: Flow,
    verdict: Option<Result<(), Denial>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The headers wait for the issuer or for pre-reads.
    JudgingHeaders,
    /// The headers are cleared, and the body is arriving.
    Collecting,
    /// The body is whole, and waits for pre-reads.
    JudgingBody,
    /// What is held and what follows goes to the server.
    Passing,
    /// The body was judged, so nothing may follow what is held.
    Closed,
    /// No body goes to the server.
    Discarding,
    /// The client has its answer, or has left.
    Over,
}

impl Exchange {
    pub fn new(worker: Rc<Worker>, id: u32, itself: Weak<RefCell<Self>>) -> Self {
        let (upload, pre_reads) = (Upload::new(&worker), PreReads::new(&worker));
        let (headers, stage, answer) = (HeaderList::default(), Stage::JudgingHeaders, Flow::default());
        Self { worker, id, itself, headers, principal: None, stage, upload, pre_reads, answer, verdict: None }
    }

    pub fn on_pre_read(&mut self, token: u32, url: String, answer: &CallAnswer) {
        let recorded = self.pre_reads.record(token, url, answer, self.worker.config.limits.resource_bytes);
        self.go_on(|exchange| {
            recorded?;
            if exchange.pre_reads.is_done() { exchange.judge(None) } else { exchange.send_pre_reads() }
        });
    }

    /// Takes a step outside the stream's own callbacks, and resumes the request if it is free to go.
    fn go_on(&mut self, step: impl FnOnce(&mut Self) -> Result<(), Denial>) {
        if self.stage == Stage::Over || !host::enter(self.id) {
            return;
        }
        // Once a body is paused, Envoy stays in that mode until a body callback ends it.
        let action = self.act(|exchange| {
            step(exchange)?;
            if exchange.upload.paused && !exchange.upload.ended { Ok(Action::Pause) } else { exchange.move_body(false) }
        });
        if action == Action::Continue {
            host::resume_request();
        }
    }

    /// The one place where a denial becomes a reply.
    fn act(&mut self, step: impl FnOnce(&mut Self) -> Result<Action, Denial>) -> Action {
        step(self).unwrap_or_else(|denial| {
            report::refuse(&self.headers, &denial);
            self.settle(Err(denial));
            self.close();
            Action::Pause
        })
    }

    fn settle(&mut self, verdict: Result<(), Denial>) {
        report::note(&self.worker, self.principal.as_deref(), (&verdict).into());
        self.verdict = Some(verdict);
    }

    fn close(&mut self) {
        (self.stage, self.answer) = (Stage::Over, Flow::default());
        self.upload.discard();
        self.pre_reads.clear(&self.worker);
    }

    /// Decides on the headers, or on the whole request once the body is there.
    fn judge(&mut self, news: Option<News<'_>>) -> Result<(), Denial> {
        let (config, is_first) = (&self.worker.config, self.stage == Stage::JudgingHeaders);
        let request = self.headers.request(
            &config.policy.layout,
            if is_first { self.upload.promised() } else { Body::Present(self.upload.bytes()) },
        );
        let public = if self.principal.is_none() { policy::gate(&config.policy, &request)? } else { None };
        if public.is_none() && self.principal.is_none() {
            pre_read::check_for_loop(&self.headers)?;
            let waiter = || self.itself.upgrade().map(|exchange| exchange as Waiter);
            self.principal = authenticate(&self.worker, &self.headers, request.tenant(), news, &waiter)?;
        }
        let plan = match (public, &self.principal) {
            (Some(plan), _) => plan,
            (None, None) => return Ok(()),
            (None, Some(principal)) => {
                let verdict = policy::decide(&config.policy, &request, principal.caller(), &self.pre_reads.lookups);
                if self.pre_reads.lookups.wants_more() {
                    self.pre_reads.queue_wanted(config.limits.pre_reads)?;
                    return if is_first || self.upload.fits(&config.limits) {
                        self.send_pre_reads()
                    } else {
                        Err(does_not_fit(&config.limits))
                    };
                }
                verdict?
            }
        };
        if is_first {
            forward::apply(config, &self.headers, &request, &plan);
            forward::tell_claims(config, &self.headers, self.principal.as_deref());
        }
        self.follow(plan)
    }

    fn send_pre_reads(&mut self) -> Result<(), Denial> {
        let origin =
            |principal| Origin { worker: &self.worker, headers: &self.headers, principal, exchange: &self.itself };
        self.principal.as_deref().map_or(Ok(()), |principal| self.pre_reads.send(&origin(principal)))
    }

    fn follow(&mut self, plan: Plan) -> Result<(), Denial> {
        if let Answer::Local(content_type, body) = &plan.answer {
            report::reply(&self.headers, 200, vec![("content-type", content_type)], body);
            self.settle(Ok(()));
            self.close();
            return Ok(());
        }
        self.stage = match plan.body {
            BodyPlan::Inspect => {
                // Should the server answer before it has the body, it may only say why.
                (self.stage, self.answer) = (Stage::Collecting, Flow::new(Answer::Screen(Expect::Outcome)));
                return self.upload.check_size(&self.worker.config.limits);
            }
            BodyPlan::Discard => {
                self.upload.discard();
                Stage::Discarding
            }
            BodyPlan::Pass if self.stage == Stage::JudgingHeaders => Stage::Passing,
            BodyPlan::Pass => Stage::Closed,
            BodyPlan::Replace(bytes) => {
                self.upload.replace(bytes);
                Stage::Closed
            }
        };
        self.answer = Flow::new(plan.answer);
        self.pre_reads.clear(&self.worker);
        self.settle(Ok(()));
        Ok(())
    }

    /// Judges the body if it is whole, and hands it to Envoy if it is cleared.
    fn move_body(&mut self, in_body_callback: bool) -> Result<Action, Denial> {
        let worker = Rc::clone(&self.worker);
        let limits = &worker.config.limits;
        if self.stage == Stage::Collecting {
            let is_whole = self.upload.is_whole();
            if !(is_whole || (in_body_callback && self.upload.may_be_whole())) {
                return Ok(Action::Continue);
            }
            // Wait for the end where that is possible. Otherwise the JSON's own end has to do.
            if !is_whole && self.upload.fits(limits) {
                return Ok(Action::Pause);
            }
            self.stage = Stage::JudgingBody;
            self.judge(None)?;
        }
        match self.stage {
            Stage::JudgingHeaders | Stage::JudgingBody | Stage::Over => return Ok(Action::Pause),
            _ if self.upload.bytes().is_empty() => {}
            _ if (self.upload.paused && self.upload.fits(limits)) || (in_body_callback && !self.upload.paused) => {
                self.upload.release()
            }
            // Continuing ends the pause, and the next body callback can take any size.
            _ if !self.upload.ended => {}
            _ => return Err(does_not_fit(limits)),
        }
        Ok(Action::Continue)
    }

    fn stop_answer(&mut self, Stop { denial, headers_left }: Stop) -> Action {
        if headers_left {
            host::reset_stream()
        } else {
            report::refuse(&self.headers, &denial)
        }
        self.settle(Err(denial));
        self.close();
        if headers_left {
            self.answer = Flow::Stopped;
        }
        Action::Pause
    }
}

impl Handler for Exchange {
    fn request_headers(&mut self, ended: bool) -> Action {
        self.headers = Side::Request.headers();
        self.upload.begin(ended, || self.headers.content_length());
        self.act(|exchange| exchange.judge(None).and_then(|()| exchange.move_body(false)))
    }

    fn request_body(&mut self, size: usize, ended: bool) -> Action {
        self.upload.ended = ended;
        let action = if self.stage == Stage::Passing && self.upload.bytes().is_empty() && !self.upload.paused {
            Action::Continue
        } else {
            let chunk = if matches!(self.stage, Stage::Discarding | Stage::Over) {
                Vec::new()
            } else {
                Side::Request.read_body(size)
            };
            Side::Request.replace_body(size, &[]);
            self.act(|exchange| {
                match exchange.stage {
                    Stage::Discarding | Stage::Over => {}
                    Stage::JudgingBody | Stage::Closed if chunk.trim_ascii().is_empty() => {}
                    Stage::JudgingBody | Stage::Closed => {
                        return Err(Reason::Malformed.because("The body goes on after its JSON has ended."));
                    }
                    _ => exchange.upload.add(chunk, &exchange.worker.config.limits)?,
                }
                exchange.move_body(true)
            })
        };
        self.upload.paused = action == Action::Pause;
        action
    }

    fn request_trailers(&mut self) -> Action {
        self.upload.ended = true;
        self.act(|exchange| exchange.move_body(false))
    }

    fn response_headers(&mut self, ended: bool) -> Action {
        if matches!(self.stage, Stage::JudgingHeaders | Stage::Collecting | Stage::JudgingBody) {
            // Envoy or the server has answered before the verdict, so none is needed.
            let answer = std::mem::take(&mut self.answer);
            self.close();
            self.answer = answer;
        }
        let Some(principal) = self.principal.as_ref().filter(|_| !matches!(self.verdict, Some(Err(_)))) else {
            return Action::Continue;
        };
        self.answer.headers(&self.worker, &principal.grant, ended).unwrap_or_else(|stop| self.stop_answer(stop))
    }

    fn response_body(&mut self, size: usize, ended: bool) -> Action {
        self.answer.body(&self.worker, size, ended).unwrap_or_else(|stop| self.stop_answer(stop))
    }

    fn response_trailers(&mut self) -> Action {
        self.answer.trailers(&self.worker).unwrap_or_else(|stop| self.stop_answer(stop))
    }

    fn end(&mut self) {
        if let Some(verdict) = self.verdict.take() {
            report::conclude(&self.worker, &self.headers, self.principal.as_deref(), (&verdict).into());
        }
        self.close();
    }
}

impl Wake for Exchange {
    fn wake(&mut self, news: News<'_>) {
        self.go_on(|exchange| exchange.judge(Some(news)));
    }

    fn has_left(&self) -> bool {
        self.stage == Stage::Over
    }
}
