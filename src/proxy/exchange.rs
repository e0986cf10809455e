//! One request, from its headers to the verdict and on to the FHIR server.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use abi::Action;

use super::answer::Flow;
use super::assess::{Case, Progress, assess};
use super::authenticate::authenticate;
use super::headers::HeaderList;
use super::host::{self, CallAnswer, Side};
use super::pre_read::{self, Origin, PreReads};
use super::upload::{Extent, Upload, does_not_fit};
use super::waiting::{News, Waiter, Wake};
use super::worker::Worker;
use super::{Handler, forward, report};
use crate::policy::{Answer, Body, BodyPlan, Denial, Lookups, Plan, Reason};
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
    /// Most requests need none.
    pre_reads: Option<Box<PreReads>>,
    /// Envoy may be replaying what it has held since the request waited.
    has_resumed: bool,
    answer: Flow,
    /// Its headers have gone to the client, so the stream can only be reset.
    answer_has_left: bool,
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
    /// The body is refused, and the reply waits for the next tick or for an answer, whichever comes first.
    Refusing,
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
    #[inline(always)]
    pub fn new(worker: Rc<Worker>, id: u32, itself: Weak<RefCell<Self>>) -> Self {
        let (headers, stage, answer) = (HeaderList::default(), Stage::JudgingHeaders, Flow::default());
        let upload = Upload::new(&worker);
        Self {
            worker,
            id,
            itself,
            headers,
            principal: None,
            stage,
            upload,
            pre_reads: None,
            has_resumed: false,
            answer,
            answer_has_left: false,
            verdict: None,
        }
    }

    pub fn on_pre_read(&mut self, token: u32, url: String, answer: &CallAnswer) {
        let Some(pre_reads) = &mut self.pre_reads else {
            return;
        };
        let is_done = pre_reads.record(token, url, answer).map(|()| pre_reads.is_done());
        self.go_on(|exchange| if is_done? { exchange.judge(None) } else { exchange.send_pre_reads() });
    }

    pub fn resume(&mut self) {
        self.go_on(Self::raise_late_denial);
    }

    #[inline(always)]
    fn raise_late_denial(&mut self) -> Result<(), Denial> {
        self.verdict.take_if(|_| self.stage == Stage::Refusing).unwrap_or(Ok(()))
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
        if !host::reset_if_failed() && action == Action::Continue {
            self.has_resumed = true;
            host::resume_request();
        }
    }

    #[inline(always)]
    fn act(&mut self, step: impl FnOnce(&mut Self) -> Result<Action, Denial>) -> Action {
        step(self).unwrap_or_else(|denial| self.refuse(denial))
    }

    /// Envoy replays a body while it handles a pre-read's answer, and sends the request's headers only afterwards.
    /// With the oghttp2 codec a reset would overtake them, and the server would drop the connection with all its
    /// other requests. So such a body is refused a tick later.
    fn act_on_body(&mut self, step: impl FnOnce(&mut Self) -> Result<Action, Denial>) -> Action {
        step(self).unwrap_or_else(|denial| {
            if !self.has_resumed || !matches!(self.stage, Stage::Collecting | Stage::JudgingBody) {
                return self.refuse(denial);
            }
            self.settle(Err(denial));
            self.close();
            self.stage = Stage::Refusing;
            self.worker.postpone(Weak::clone(&self.itself));
            Action::Pause
        })
    }

    /// The one place where a denial becomes a reply.
    #[cold]
    #[inline(never)]
    fn refuse(&mut self, denial: Denial) -> Action {
        if self.answer_has_left {
            host::reset_stream()
        } else {
            report::refuse(&self.headers, &denial)
        }
        self.settle(Err(denial));
        self.close();
        // The filter's own reply comes through the response callbacks too, and must pass them.
        self.answer = if self.answer_has_left { Flow::Stopped } else { Flow::Passing };
        Action::Pause
    }

    #[inline(always)]
    fn settle(&mut self, verdict: Result<(), Denial>) {
        report::note(&self.worker, self.principal.as_deref(), (&verdict).into());
        self.verdict = Some(verdict);
    }

    #[inline(always)]
    fn close(&mut self) {
        self.stage = Stage::Over;
        self.upload.discard();
        self.pre_reads = None;
    }

    /// Decides on a request that has no body, by the shortcut if it can.
    #[inline(always)]
    fn judge_headers_alone(&mut self) -> Result<(), Denial> {
        let (config, headers) = (&self.worker.config, &self.headers);
        if let Some(read) = headers.routine_read(config).filter(|_| !pre_read::is_pre_read(headers)) {
            self.principal =
                authenticate(&self.worker, read.authorization, read.tenant, None, &|| waiter(&self.itself))?;
            let Some(principal) = &self.principal else {
                return Ok(());
            };
            if read.is_open_to(principal.caller()) && forward::leaves_alone(config, headers) {
                self.stage = Stage::Discarding;
                self.settle(Ok(()));
                return Ok(());
            }
        }
        self.judge(None)
    }

    /// Decides on the headers, or on the whole request once the body is there.
    #[inline(never)]
    fn judge(&mut self, news: Option<News<'_>>) -> Result<(), Denial> {
        let (config, is_first) = (&self.worker.config, self.stage == Stage::JudgingHeaders);
        let request = self.headers.request(
            &config.policy.layout,
            if is_first { self.upload.promised() } else { Body::Present(self.upload.bytes()) },
        );
        let (waiter, none) = (&|| waiter(&self.itself), Lookups::default());
        let lookups = self.pre_reads.as_ref().map_or(&none, |pre_reads| &pre_reads.lookups);
        let case = Case { worker: &self.worker, headers: &self.headers, request: &request, lookups, news, waiter };
        let plan = match assess(&case, &mut self.principal)? {
            Progress::NeedsIssuer => return Ok(()),
            Progress::NeedsPreReads => return self.start_pre_reads(lookups.take_wanted()),
            Progress::Planned(plan) => plan,
        };
        if is_first {
            forward::apply(config, &self.headers, &request, &plan);
            forward::tell_claims(config, &self.headers, self.principal.as_deref());
        }
        self.follow(plan)
    }

    #[inline(never)]
    fn start_pre_reads(&mut self, wanted: Vec<String>) -> Result<(), Denial> {
        let limits = &self.worker.config.limits;
        self.pre_reads.get_or_insert_with(|| Box::new(PreReads::new(&self.worker))).queue(wanted)?;
        let can_wait = self.stage == Stage::JudgingHeaders || self.upload.fits(limits);
        if can_wait { self.send_pre_reads() } else { Err(does_not_fit(limits)) }
    }

    fn send_pre_reads(&mut self) -> Result<(), Denial> {
        let (Some(pre_reads), Some(principal)) = (&mut self.pre_reads, &self.principal) else {
            return Ok(());
        };
        pre_reads.send(&Origin { worker: &self.worker, headers: &self.headers, principal, exchange: &self.itself })
    }

    fn follow(&mut self, plan: Plan) -> Result<(), Denial> {
        if let Answer::Local(content_type, body) = &plan.answer {
            report::reply(&self.headers, 200, vec![("content-type", content_type)], body);
            self.settle(Ok(()));
            self.close();
            self.answer = Flow::Passing;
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
        self.pre_reads = None;
        self.settle(Ok(()));
        Ok(())
    }

    /// Judges the body if it is whole, and hands it to Envoy if it is cleared.
    #[inline(never)]
    fn move_body(&mut self, in_body_callback: bool) -> Result<Action, Denial> {
        let worker = Rc::clone(&self.worker);
        let limits = &worker.config.limits;
        if self.stage == Stage::Collecting {
            match self.upload.extent(in_body_callback) {
                Extent::Whole => {}
                // Wait for the end where that is possible. Otherwise the JSON's own end has to do.
                Extent::JsonEnded | Extent::Unknown if self.upload.fits(limits) => return Ok(Action::Pause),
                Extent::JsonEnded => {}
                Extent::Partial | Extent::Unknown => return Ok(Action::Continue),
            }
            self.stage = Stage::JudgingBody;
            self.judge(None)?;
        }
        match self.stage {
            Stage::JudgingHeaders | Stage::JudgingBody | Stage::Refusing | Stage::Over => return Ok(Action::Pause),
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

    #[inline(always)]
    fn move_answer(&mut self, step: impl FnOnce(&mut Self) -> Result<Action, Denial>) -> Action {
        let action = self.act(step);
        self.answer_has_left |= action == Action::Continue;
        action
    }
}

fn waiter(exchange: &Weak<RefCell<Exchange>>) -> Option<Waiter> {
    exchange.upgrade().map(|exchange| exchange as Waiter)
}

impl Handler for Exchange {
    #[inline(always)]
    fn request_headers(&mut self, ended: bool) -> Action {
        self.headers = Side::Request.headers();
        self.upload.begin(ended, || self.headers.content_length());
        self.act(|exchange| {
            if ended { exchange.judge_headers_alone() } else { exchange.judge(None) }?;
            if exchange.stage == Stage::Discarding { Ok(Action::Continue) } else { exchange.move_body(false) }
        })
    }

    fn request_body(&mut self, size: usize, ended: bool) -> Action {
        self.upload.ended = ended;
        let action = if self.stage == Stage::Passing && self.upload.bytes().is_empty() && !self.upload.paused {
            Action::Continue
        } else {
            let is_unwanted = matches!(self.stage, Stage::Refusing | Stage::Discarding | Stage::Over);
            let chunk = if is_unwanted { Vec::new() } else { Side::Request.read_body(size) };
            Side::Request.replace_body(size, &[]);
            self.act_on_body(|exchange| {
                match exchange.stage {
                    _ if is_unwanted => {}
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
        let action = self.act_on_body(|exchange| exchange.move_body(false));
        // If a paused body goes on from trailers that Envoy is replaying, Envoy sends the trailers without it.
        if action == Action::Continue && self.has_resumed && self.upload.paused {
            self.worker.postpone(Weak::clone(&self.itself));
            return Action::Pause;
        }
        action
    }

    #[inline(always)]
    fn response_headers(&mut self, ended: bool) -> Action {
        if matches!(self.stage, Stage::JudgingHeaders | Stage::Collecting | Stage::JudgingBody) {
            // Envoy or the server has answered before the verdict, so none is needed.
            self.close();
        }
        self.move_answer(|exchange| {
            exchange.raise_late_denial()?;
            match (&exchange.principal, &exchange.verdict) {
                (None, _) | (_, Some(Err(_))) => Ok(Action::Continue),
                (Some(principal), _) => exchange.answer.headers(&exchange.worker, &principal.grant, ended),
            }
        })
    }

    #[inline(always)]
    fn response_body(&mut self, size: usize, ended: bool) -> Action {
        self.move_answer(|exchange| exchange.answer.body(&exchange.worker, size, ended))
    }

    fn response_trailers(&mut self) -> Action {
        self.move_answer(|exchange| exchange.answer.trailers(&exchange.worker))
    }

    #[inline(always)]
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
