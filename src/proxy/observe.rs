//! `mode: observe`: judges copies of each request and answer, and neither pauses nor changes them.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use abi::Action;

use super::assess::{Case, Progress, assess};
use super::headers::HeaderList;
use super::host::{self, Side};
use super::metrics::Counter;
use super::report::Decision;
use super::upload::Upload;
use super::waiting::{News, Waiter, Wake};
use super::worker::{Share, Worker};
use super::{Handler, forward, report};
use crate::policy::{Answer, Body, BodyPlan, Denial, Lookups};
use crate::screen::{Expect, Fault, Screen};
use crate::token::Principal;

pub struct Observer {
    worker: Rc<Worker>,
    id: u32,
    itself: Weak<RefCell<Self>>,
    headers: HeaderList,
    principal: Option<Rc<Principal>>,
    upload: Upload,
    share: Share,
    finding: Finding,
    has_ended: bool,
}

enum Finding {
    NeedsIssuer,
    NeedsBody,
    /// `decides` is set if the verdict depends on the answer, and not only the count of dropped entries.
    NeedsAnswer {
        expect: Expect,
        decides: bool,
    },
    Screening {
        screen: Screen,
        decides: bool,
    },
    Verdict(Result<(), Denial>),
    /// Only a pre-read or a changed request could have told.
    Undecided,
}

impl Observer {
    #[inline(never)]
    pub fn new(worker: Rc<Worker>, id: u32, itself: Weak<RefCell<Self>>) -> Self {
        let (upload, share, headers) = (Upload::new(&worker), Share::of(&worker), HeaderList::default());
        Self {
            worker,
            id,
            itself,
            headers,
            principal: None,
            upload,
            share,
            finding: Finding::NeedsIssuer,
            has_ended: false,
        }
    }

    fn judge(&mut self, news: Option<News<'_>>) {
        let finding = self.find(news).unwrap_or_else(|denial| Finding::Verdict(Err(denial)));
        self.set(finding);
    }

    fn set(&mut self, finding: Finding) {
        if !matches!(finding, Finding::NeedsIssuer | Finding::NeedsBody) {
            self.upload.discard();
        }
        if !self.has_ended {
            report::note(&self.worker, self.principal.as_deref(), finding.decision());
        }
        self.finding = finding;
    }

    fn find(&mut self, news: Option<News<'_>>) -> Result<Finding, Denial> {
        let config = &self.worker.config;
        let has_body = self.upload.promised() == Body::Pending && self.upload.ended;
        let request = self.headers.request(
            &config.policy.layout,
            if has_body { Body::Present(self.upload.bytes()) } else { self.upload.promised() },
        );
        let (waiter, lookups) = (&|| self.itself.upgrade().map(|observer| observer as Waiter), &Lookups::default());
        let case = Case { worker: &self.worker, headers: &self.headers, request: &request, lookups, news, waiter };
        let plan = match assess(&case, &mut self.principal)? {
            Progress::NeedsIssuer => return Ok(Finding::NeedsIssuer),
            Progress::NeedsPreReads => return Ok(Finding::Undecided),
            Progress::Planned(plan) => plan,
        };
        Ok(match plan.answer {
            _ if plan.body == BodyPlan::Inspect => {
                self.upload.check_size(&config.limits).map(|()| Finding::NeedsBody)?
            }
            // The evidence may be cut from an answer to the request as it was.
            Answer::Screen(Expect::Resource(read)) if read.decides && plan.query.is_some() => Finding::Undecided,
            Answer::Screen(Expect::Resource(read)) => {
                Finding::NeedsAnswer { decides: read.decides, expect: Expect::Resource(read) }
            }
            Answer::Screen(expect @ Expect::Page(_)) => Finding::NeedsAnswer { expect, decides: false },
            _ => Finding::Verdict(Ok(())),
        })
    }

    fn after_answer(&self, outcome: Result<(), Fault>, decides: bool) -> Finding {
        match outcome {
            Err(Fault::Outside) => Finding::Verdict(Err(Denial::outside(self.worker.config.policy.hide_outside))),
            Err(_) if decides => Finding::Undecided,
            _ => Finding::Verdict(Ok(())),
        }
    }

    fn screen(&mut self, chunk: &[u8], ended: bool) {
        let Finding::Screening { screen, decides } = &mut self.finding else {
            return;
        };
        let mut unused = Vec::new();
        let outcome =
            screen.push(chunk, &mut unused).and_then(|_| self.share.resize(screen.held()).map_err(|_| Fault::TooLarge));
        if outcome.is_err() || ended {
            let (outcome, decides) = (outcome.and_then(|()| screen.finish(&mut unused)), *decides);
            self.worker.metrics.add(Counter::EntriesDropped, screen.dropped());
            self.set(self.after_answer(outcome, decides));
        }
    }

    fn conclude(&self) {
        if !matches!(self.finding, Finding::NeedsIssuer) {
            report::conclude(&self.worker, &self.headers, self.principal.as_deref(), self.finding.decision());
        }
    }
}

impl Finding {
    /// The decision, should the request end here.
    fn decision(&self) -> Decision<'_> {
        match self {
            Self::Verdict(verdict) => verdict.into(),
            Self::NeedsAnswer { decides: false, .. } | Self::Screening { decides: false, .. } => Decision::Allowed,
            _ => Decision::Undecided,
        }
    }
}

impl Handler for Observer {
    #[inline(never)]
    fn request_headers(&mut self, ended: bool) -> Action {
        self.headers = Side::Request.headers();
        self.upload.begin(ended, || self.headers.content_length());
        self.judge(None);
        // The server may trust these headers already, so a client can never set them.
        forward::tell_claims(&self.worker.config, &self.headers, self.principal.as_deref());
        Action::Continue
    }

    fn request_body(&mut self, size: usize, ended: bool) -> Action {
        if matches!(self.finding, Finding::NeedsIssuer | Finding::NeedsBody) {
            match self.upload.add(Side::Request.read_body(size), &self.worker.config.limits) {
                Ok(()) if ended => return self.request_trailers(),
                Ok(()) => {}
                Err(denial) if matches!(self.finding, Finding::NeedsBody) => self.set(Finding::Verdict(Err(denial))),
                Err(_) => self.set(Finding::Undecided),
            }
        }
        Action::Continue
    }

    fn request_trailers(&mut self) -> Action {
        self.upload.ended = true;
        if matches!(self.finding, Finding::NeedsBody) {
            self.judge(None);
        }
        Action::Continue
    }

    #[inline(never)]
    fn response_headers(&mut self, ended: bool) -> Action {
        if let (Finding::NeedsAnswer { expect, decides }, Some(principal)) = (&self.finding, &self.principal) {
            let (head, decides) = (Side::Response.headers().head(), *decides);
            self.set(
                match Screen::new(expect.clone(), &principal.grant, head, self.worker.config.limits.resource_bytes) {
                    Ok(screen) if !ended => Finding::Screening { screen, decides },
                    outcome => self.after_answer(outcome.map(drop), decides),
                },
            );
        }
        Action::Continue
    }

    #[inline(never)]
    fn response_body(&mut self, size: usize, ended: bool) -> Action {
        if matches!(self.finding, Finding::Screening { .. }) {
            self.screen(&Side::Response.read_body(size), ended);
        }
        Action::Continue
    }

    fn response_trailers(&mut self) -> Action {
        self.screen(&[], true);
        Action::Continue
    }

    #[inline(never)]
    fn end(&mut self) {
        self.has_ended = true;
        self.conclude();
    }
}

impl Wake for Observer {
    /// The request has gone on meanwhile, and may be over.
    fn wake(&mut self, news: News<'_>) {
        if matches!(self.finding, Finding::NeedsIssuer) && (self.has_ended || host::enter(self.id)) {
            self.judge(Some(news));
            if self.has_ended {
                self.conclude();
            }
        }
    }

    fn has_left(&self) -> bool {
        false
    }
}
