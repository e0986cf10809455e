//! Hands each of the host's calls to the worker or the stream that it is for.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use abi::calls::{self, Buffer, Level};
use abi::{Action, Module};
use hashbrown::HashTable;

use super::exchange::Exchange;
use super::observe::Observer;
use super::worker::Worker;
use super::{Handler, host};
use crate::config::Config;

thread_local! {
    /// One for each configuration that shares this VM, the newest last.
    static WORKERS: RefCell<Vec<Rc<Worker>>> = const { RefCell::new(Vec::new()) };
    static STREAMS: RefCell<HashTable<(u32, Stream)>> = const { RefCell::new(HashTable::new()) };
}

#[derive(Clone)]
enum Stream {
    Enforced(Rc<RefCell<Exchange>>),
    Observed(Rc<RefCell<Observer>>),
}

/// Calls a method of [`Handler`]. Gives `None` if the stream is unknown, or if the host has called in from within
/// one of that stream's own calls. The table is free meanwhile, as the host may also call in for another stream.
macro_rules! handle {
    ($stream:expr, $method:ident($($argument:expr),*)) => {
        match $stream {
            Some(Stream::Enforced(own)) => own.try_borrow_mut().ok().map(|mut own| own.$method($($argument),*)),
            Some(Stream::Observed(own)) => own.try_borrow_mut().ok().map(|mut own| own.$method($($argument),*)),
            None => None,
        }
    };
}

struct Filter;

abi::export!(Filter);

impl Module for Filter {
    fn start() {
        std::panic::set_hook(Box::new(|panic| host::log(Level::Critical, &panic.to_string())));
    }

    fn configure(root: u32, size: usize) -> bool {
        let text = calls::read(Buffer::Configuration, size).unwrap_or_default();
        match Config::parse(&text, &|name| std::env::var(name).ok()) {
            Ok(config) => {
                host::log(Level::Info, concat!("smart-fhir-filter ", env!("CARGO_PKG_VERSION"), " is configured"));
                let worker = Worker::start(root, config);
                WORKERS.with_borrow_mut(|workers| {
                    // One that is replaced stays while it has streams.
                    workers.retain(|old| old.root != root || Rc::strong_count(old) > 1);
                    workers.push(worker);
                });
                true
            }
            Err(error) => {
                host::log(Level::Critical, &format!("smart-fhir-filter: bad settings: {error}"));
                false
            }
        }
    }

    fn tick(root: u32) {
        workers().iter().filter(|worker| worker.root == root).for_each(|worker| worker.on_tick());
    }

    fn call_answered(token: u32, header_count: usize, size: usize) {
        workers().iter().for_each(|worker| worker.on_call_answered(token, header_count, size));
    }

    #[inline(always)]
    fn open(id: u32, root: u32) {
        let Some(worker) = WORKERS.with_borrow(|workers| workers.iter().rfind(|worker| worker.root == root).cloned())
        else {
            return;
        };
        let stream = if worker.config.observes {
            Stream::Observed(shared(|itself| Observer::new(worker, id, itself)))
        } else {
            Stream::Enforced(shared(|itself| Exchange::new(worker, id, itself)))
        };
        STREAMS.with_borrow_mut(|streams| _ = streams.insert_unique(hash(id), (id, stream), |(id, _)| hash(*id)));
    }

    #[inline(always)]
    fn request_headers(id: u32, ended: bool) -> Action {
        or_pause(handle!(stream(id), request_headers(ended)))
    }

    fn request_body(id: u32, size: usize, ended: bool) -> Action {
        or_pause(handle!(stream(id), request_body(size, ended)))
    }

    fn request_trailers(id: u32) -> Action {
        or_pause(handle!(stream(id), request_trailers()))
    }

    #[inline(always)]
    fn response_headers(id: u32, ended: bool) -> Action {
        or_pause(handle!(stream(id), response_headers(ended)))
    }

    #[inline(always)]
    fn response_body(id: u32, size: usize, ended: bool) -> Action {
        or_pause(handle!(stream(id), response_body(size, ended)))
    }

    fn response_trailers(id: u32) -> Action {
        or_pause(handle!(stream(id), response_trailers()))
    }

    #[inline(always)]
    fn close(id: u32) {
        let take = |streams: &mut HashTable<(u32, Stream)>| {
            streams.find_entry(hash(id), |(own, _)| *own == id).ok().map(|entry| entry.remove().0.1)
        };
        match STREAMS.with_borrow_mut(take) {
            None => WORKERS.with_borrow_mut(|workers| workers.retain(|worker| worker.root != id)),
            stream => _ = handle!(stream, end()),
        }
    }
}

fn workers() -> Vec<Rc<Worker>> {
    WORKERS.with_borrow(Vec::clone)
}

#[inline(always)]
fn stream(id: u32) -> Option<Stream> {
    STREAMS.with_borrow(|streams| streams.find(hash(id), |(own, _)| *own == id).map(|(_, stream)| stream.clone()))
}

/// The host counts its ids up, so they need only be spread.
fn hash(id: u32) -> u64 {
    id.wrapping_mul(0x9e37_79b9).into()
}

#[inline(always)]
fn shared<H>(new: impl FnOnce(Weak<RefCell<H>>) -> H) -> Rc<RefCell<H>> {
    Rc::new_cyclic(|itself| RefCell::new(new(Weak::clone(itself))))
}

/// Nothing goes on that was not handled, or that the host has failed to read or to edit.
#[inline(always)]
fn or_pause(action: Option<Action>) -> Action {
    if host::reset_if_failed() { Action::Pause } else { action.unwrap_or(Action::Pause) }
}
