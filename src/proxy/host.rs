//! Host calls. Envoy allows those on headers until they have left, and those on a body in its callback or while
//! it is paused. A stream is reset if one of them fails, as what it carries may then differ from what was judged.

use std::cell::Cell;

use abi::calls::{self, Buffer, Direction, Failure, Level, Map};

use super::headers::HeaderList;
use crate::token::{Endpoint, Millis};

thread_local! {
    /// Set if a call on the current stream has failed.
    static FAILURE: Cell<Option<Failure>> = const { Cell::new(None) };
}

#[derive(Clone, Copy)]
pub enum Side {
    Request,
    Response,
}

impl Side {
    fn map(self) -> Map {
        match self {
            Self::Request => Map::RequestHeaders,
            Self::Response => Map::ResponseHeaders,
        }
    }

    fn buffer(self) -> Buffer {
        match self {
            Self::Request => Buffer::RequestBody,
            Self::Response => Buffer::ResponseBody,
        }
    }

    #[inline]
    pub fn headers(self) -> HeaderList {
        HeaderList::new(needed(calls::headers(self.map())))
    }

    pub fn set_header(self, name: &str, value: &str) {
        needed(calls::set_header(self.map(), name, value));
    }

    pub fn add_header(self, name: &str, value: &str) {
        needed(calls::add_header(self.map(), name, value));
    }

    pub fn remove_header(self, name: &str) {
        needed(calls::remove_header(self.map(), name));
    }

    /// Removes those of `names` that the message has.
    #[inline(always)]
    pub fn remove_headers<const N: usize>(self, present: &HeaderList, names: [&str; N]) {
        names.into_iter().filter(|name| present.has(name)).for_each(|name| self.remove_header(name));
    }

    pub fn read_body(self, size: usize) -> Vec<u8> {
        if size == 0 { Vec::new() } else { needed(calls::read(self.buffer(), size)) }
    }

    /// Replaces the `size` bytes that the host has. A paused body must stay within the host's buffer limit.
    pub fn replace_body(self, size: usize, bytes: &[u8]) {
        if size > 0 || !bytes.is_empty() {
            needed(calls::replace(self.buffer(), size, bytes));
        }
    }
}

#[inline(always)]
fn needed<T: Default>(result: calls::Result<T>) -> T {
    result.inspect_err(|failure| FAILURE.set(Some(*failure))).unwrap_or_default()
}

/// Ends each step on a stream. If this is true, the stream must not go on.
#[inline(always)]
pub fn reset_if_failed() -> bool {
    FAILURE.get().inspect(|failure| reset_after(*failure)).is_some()
}

#[cold]
fn reset_after(Failure(status): Failure) {
    FAILURE.set(None);
    log(Level::Error, &format!("a request is reset, as a call to the host has failed with status {status}"));
    reset_stream();
}

/// Without a clock, every token has expired.
#[inline]
pub fn now() -> Millis {
    calls::now().unwrap_or(u64::MAX) / 1_000_000
}

pub fn log(level: Level, message: &str) {
    _ = calls::log(level, message);
}

/// Makes the following calls act on this context. False if it is gone.
pub fn enter(context: u32) -> bool {
    calls::enter(context).is_ok()
}

pub fn resume_request() {
    calls::resume(Direction::Request).unwrap_or_else(reset_after);
}

pub fn reply(status: u16, headers: &[(&str, &str)], body: &str) {
    needed(calls::reply(status, headers, body));
}

pub fn reset_stream() {
    _ = calls::reset(Direction::Response);
}

/// The name of the cluster to which the request's route leads.
pub fn route_cluster() -> Option<String> {
    let name = calls::property(&["xds", "cluster_name"]).ok()?;
    String::from_utf8(name).ok().filter(|name| !name.is_empty())
}

pub struct Call<'a> {
    pub endpoint: &'a Endpoint,
    pub headers: Vec<(&'a str, &'a str)>,
    /// With a body it is a POST.
    pub body: Option<&'a [u8]>,
    pub timeout: Millis,
}

impl Call<'_> {
    /// The call's token, or why it could not start.
    pub fn send(self) -> Result<u32, String> {
        let Endpoint { cluster, authority, path } = self.endpoint;
        let mut headers = vec![
            (":method", if self.body.is_some() { "POST" } else { "GET" }),
            (":authority", authority),
            (":path", path),
        ];
        headers.extend(self.headers);
        let timeout = self.timeout.try_into().unwrap_or(u32::MAX);
        calls::http_call(cluster, &headers, self.body.unwrap_or_default(), timeout).map_err(|failure| match failure {
            Failure::BAD_ARGUMENT => format!("Envoy has no cluster named `{cluster}`"),
            _ => format!("the cluster `{cluster}` has no host that takes calls"),
        })
    }
}

/// The answer to a call, readable until its callback returns.
pub struct CallAnswer {
    /// 0 if the call failed without one.
    pub status: u16,
    pub headers: HeaderList,
    pub size: usize,
}

impl CallAnswer {
    pub fn current(header_count: usize, size: usize) -> Self {
        let listed = (header_count > 0).then(|| calls::headers(Map::CallHeaders).ok()).flatten();
        let headers = HeaderList::new(listed.unwrap_or_default());
        Self { status: headers.status(), headers, size }
    }

    /// The body, unless it is larger than `limit`.
    pub fn body(&self, limit: usize) -> Option<Vec<u8>> {
        match self.size {
            0 => Some(Vec::new()),
            size if size > limit => None,
            size => calls::read(Buffer::CallBody, size).ok(),
        }
    }
}

/// Envoy's foreign function `verify_signature`. Its messages are protobuf: four strings in, and a
/// first field out that is true for a good signature.
pub fn verify_signature(hash: &str, key: &[u8], signature: &[u8], text: &[u8]) -> Option<bool> {
    thread_local!(static IS_MISSING: Cell<bool> = const { Cell::new(false) });
    if IS_MISSING.get() {
        return None;
    }
    let mut arguments = Vec::with_capacity(key.len() + signature.len() + text.len() + 32);
    for (tag, field) in [(0x0a, hash.as_bytes()), (0x12, key), (0x1a, signature), (0x22, text)] {
        arguments.push(tag);
        let mut length = field.len();
        while length >= 0x80 {
            arguments.push(length as u8 | 0x80);
            length >>= 7;
        }
        arguments.push(length as u8);
        arguments.extend_from_slice(field);
    }
    let answer = calls::foreign_function("verify_signature", &arguments);
    IS_MISSING.set(answer == Err(Failure::NOT_FOUND));
    Some(answer.ok()?.starts_with(&[0x08, 1]))
}
