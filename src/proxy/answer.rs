//! Carries the FHIR server's answer through the screen.
//!
//! Chunks are replaced by what has been cleared, and never paused, so any size can pass. Only where the
//! host holds headers is an answer paused, so that it can still become a refusal. Writing more than
//! Envoy's buffer limit into a paused body crashes Envoy, so a pause ends before that could be needed.

use std::rc::Rc;

use abi::Action;

use super::headers::HeaderList;
use super::host::Side::Response;
use super::metrics::Counter;
use super::worker::{Share, Worker};
use crate::fhir::media::FHIR_JSON;
use crate::policy::{Answer, Denial, Reason};
use crate::scope::Grant;
use crate::screen::{Cleared, Expect, Fault, Screen};
use crate::seal::{self, Link};

/// Room left in the host's buffer for a last chunk.
const LAST_CHUNK_BYTES: usize = 64 << 10;
/// Headers that describe the body as the server sent it.
const ABOUT_THE_BODY: [&str; 7] =
    ["content-length", "content-encoding", "content-md5", "content-digest", "digest", "repr-digest", "x-total-count"];

#[derive(Default)]
pub enum Flow {
    #[default]
    Passing,
    Expecting(Box<Answer>),
    Screening(Box<Screening>),
    Stopped,
}

pub struct Screening {
    screen: Screen,
    /// Cleared, but not handed to the host yet.
    out: Vec<u8>,
    /// While the headers are held: how many more bytes may arrive before they must go.
    patience: Option<usize>,
    counted_drops: u64,
    share: Share,
}

impl Flow {
    pub fn new(answer: Answer) -> Self {
        if matches!(answer, Answer::Pass) { Self::Passing } else { Self::Expecting(Box::new(answer)) }
    }

    #[inline(always)]
    pub fn headers(&mut self, worker: &Rc<Worker>, grant: &Rc<Grant>, ended: bool) -> Result<Action, Denial> {
        // Or else a browser's cache shows the answer to the next token, or to none.
        Response.add_header("vary", "Authorization");
        if matches!(self, Self::Passing) && !grant.site.rewrites_urls() {
            return Ok(Action::Continue);
        }
        self.read_headers(worker, grant, ended)
    }

    #[inline(never)]
    fn read_headers(&mut self, worker: &Rc<Worker>, grant: &Rc<Grant>, ended: bool) -> Result<Action, Denial> {
        let answer = match std::mem::take(self) {
            Self::Passing => Answer::Pass,
            Self::Expecting(answer) => *answer,
            // Envoy has replaced a held answer by one of its own.
            Self::Screening(_) | Self::Stopped => Answer::Screen(Expect::Outcome),
        };
        let (config, headers) = (&worker.config, Response.headers());
        let head = headers.head();
        relocate(&headers, grant, &answer)?;
        if matches!(answer, Answer::Private | Answer::Screen(_)) {
            Response.set_header("cache-control", "no-store");
        }
        let expect = match answer {
            Answer::Screen(expect) => expect,
            Answer::Relink(expect) if head.status == 200 && head.is_json => expect,
            Answer::Undecided => Expect::Outcome,
            Answer::Relink(_) | Answer::Pass | Answer::Private | Answer::Local(..) => return Ok(Action::Continue),
        };
        let is_sent_whole = matches!(expect, Expect::Resource(_)) && head.status == 200 && !ended;
        if is_sent_whole && headers.content_length().is_some_and(|length| length > config.limits.resource_bytes) {
            return Err(Denial::for_answer(Fault::TooLarge, false));
        }
        let patience = config
            .policy
            .host_holds_headers
            .then(|| patience(&expect, headers.content_length(), config.limits.host_buffer_bytes))
            .flatten();
        let screen = Screen::new(
            expect,
            grant,
            crate::screen::Head { is_json: head.is_json || ended, ..head },
            config.limits.resource_bytes,
        );
        let screen = screen.map_err(|fault| Denial::for_answer(fault, config.policy.hide_outside))?;
        if !(ended && headers.content_length() == Some(0)) {
            Response.remove_headers(&headers, ABOUT_THE_BODY);
        }
        if ended {
            return Ok(Action::Continue);
        }
        if !head.is_json {
            Response.set_header("content-type", FHIR_JSON);
        }
        *self = Self::Screening(Box::new(Screening {
            screen,
            out: Vec::new(),
            patience,
            counted_drops: 0,
            share: Share::of(worker),
        }));
        Ok(if patience.is_some() { Action::Pause } else { Action::Continue })
    }

    #[inline(always)]
    pub fn body(&mut self, worker: &Worker, size: usize, ended: bool) -> Result<Action, Denial> {
        match self {
            Self::Passing => Ok(Action::Continue),
            Self::Screening(screening) => {
                screening.chunk(worker, size, ended).inspect_err(|_| Response.replace_body(size, &[]))
            }
            Self::Expecting(_) | Self::Stopped => {
                Response.replace_body(size, &[]);
                Ok(Action::Pause)
            }
        }
    }

    pub fn trailers(&mut self, worker: &Worker) -> Result<Action, Denial> {
        match self {
            Self::Passing => Ok(Action::Continue),
            Self::Screening(screening) => screening.trailers(worker),
            Self::Expecting(_) | Self::Stopped => Ok(Action::Pause),
        }
    }
}

/// How many bytes of this answer to hold its headers for, if any.
fn patience(expect: &Expect, length: Option<usize>, buffer: usize) -> Option<usize> {
    match (expect, length) {
        (Expect::Resource(_), Some(length)) => (length <= buffer).then_some(length),
        (Expect::Resource(read), None) if read.decides => Some(buffer - LAST_CHUNK_BYTES.min(buffer / 2)),
        // Rewritten links make a page grow.
        (Expect::Page(_) | Expect::Anything | Expect::Outcome, Some(length)) => {
            (length <= buffer / 4).then_some(length)
        }
        _ => None,
    }
}

/// Makes `Location` and `Content-Location` public, and seals an export's.
fn relocate(headers: &HeaderList, grant: &Grant, answer: &Answer) -> Result<(), Denial> {
    for (name, url) in ["location", "content-location"].into_iter().filter_map(|name| Some((name, headers.text(name)?)))
    {
        let link = match answer {
            Answer::Screen(Expect::Export(sealer)) if headers.status() == 202 => sealer.seal(url, seal::STATUS),
            _ => Link::Elsewhere,
        };
        let new = match link {
            Link::Sealed(link) => Some(link),
            Link::Elsewhere => grant.site.publish(url),
            Link::OtherTenant => {
                return Err(
                    Reason::BadAnswer.because("The FHIR server's link to the export lies outside this tenant's base.")
                );
            }
        };
        new.inspect(|url| Response.set_header(name, url));
    }
    Ok(())
}

impl Screening {
    #[inline(never)]
    fn chunk(&mut self, worker: &Worker, size: usize, ended: bool) -> Result<Action, Denial> {
        let config = &worker.config;
        let chunk = Response.read_body(size);
        let screened = self.screen.push(&chunk, &mut self.out);
        let screened = if ended {
            screened.and_then(|cleared| self.screen.finish(&mut self.out).map(|()| cleared))
        } else {
            screened
        };
        worker.metrics.add(Counter::EntriesDropped, self.screen.dropped() - self.counted_drops);
        self.counted_drops = self.screen.dropped();
        let cleared = screened.map_err(|fault| Denial::for_answer(fault, config.policy.hide_outside))?;
        self.share.resize(self.screen.held())?;

        if cleared == Cleared::InPlace {
            self.patience = None;
            return Ok(Action::Continue);
        }
        let (was_held, fits) = (self.patience.is_some(), self.out.len() <= config.limits.host_buffer_bytes);
        if was_held && ended && !fits {
            return Err(Denial::for_answer(Fault::TooLarge, false));
        }
        self.patience = self.patience.filter(|_| !ended && fits).and_then(|left| left.checked_sub(size));
        let sends = self.patience.is_none() && (fits || !was_held);
        Response.replace_body(size, &if sends { std::mem::take(&mut self.out) } else { Vec::new() });
        Ok(if self.patience.is_some() { Action::Pause } else { Action::Continue })
    }

    /// The body can be written to here only if it is paused.
    fn trailers(&mut self, worker: &Worker) -> Result<Action, Denial> {
        self.screen.finish(&mut self.out).map_err(|fault| Denial::for_answer(fault, false))?;
        let can_write = self.patience.is_some() && self.out.len() <= worker.config.limits.host_buffer_bytes;
        if !self.out.is_empty() && !can_write {
            return Err(Denial::for_answer(Fault::Broken, false));
        }
        Response.replace_body(0, &std::mem::take(&mut self.out));
        Ok(Action::Continue)
    }
}
