//! Host calls. The SDK panics on a status that it does not expect, so each is made only where Envoy
//! allows it: headers until they have left, and a body in its callback or while it is paused.

use std::cell::Cell;
use std::time::{Duration, UNIX_EPOCH};

use proxy_wasm::hostcalls;
use proxy_wasm::types::{BufferType, LogLevel, MapType, Status};

use super::headers::HeaderList;
use crate::token::{Endpoint, Millis};

#[derive(Clone, Copy)]
pub enum Side {
    Request,
    Response,
}

impl Side {
    fn map(self) -> MapType {
        match self {
            Self::Request => MapType::HttpRequestHeaders,
            Self::Response => MapType::HttpResponseHeaders,
        }
    }

    fn buffer(self) -> BufferType {
        match self {
            Self::Request => BufferType::HttpRequestBody,
            Self::Response => BufferType::HttpResponseBody,
        }
    }

    pub fn headers(self) -> HeaderList {
        HeaderList::new(hostcalls::get_map_bytes(self.map()).unwrap_or_default())
    }

    pub fn set_header(self, name: &str, value: &str) {
        _ = hostcalls::set_map_value(self.map(), name, Some(value));
    }

    pub fn add_header(self, name: &str, value: &str) {
        _ = hostcalls::add_map_value(self.map(), name, value);
    }

    pub fn remove_header(self, name: &str) {
        _ = hostcalls::remove_map_value(self.map(), name);
    }

    /// Removes those of `names` that the message has.
    #[inline(always)]
    pub fn remove_headers<const N: usize>(self, present: &HeaderList, names: [&str; N]) {
        names.into_iter().filter(|name| present.has(name)).for_each(|name| self.remove_header(name));
    }

    pub fn read_body(self, size: usize) -> Vec<u8> {
        if size == 0 {
            Vec::new()
        } else {
            hostcalls::get_buffer(self.buffer(), 0, size).ok().flatten().unwrap_or_default()
        }
    }

    /// Replaces the `size` bytes that the host has. A paused body must stay within the host's buffer limit.
    pub fn replace_body(self, size: usize, bytes: &[u8]) {
        if size > 0 || !bytes.is_empty() {
            _ = hostcalls::set_buffer(self.buffer(), 0, size, bytes);
        }
    }
}

pub fn now() -> Millis {
    let since = hostcalls::get_current_time().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    since.map_or(0, |since| since.as_secs() * 1000 + u64::from(since.subsec_millis()))
}

pub fn log(level: LogLevel, message: &str) {
    _ = hostcalls::log(level, message);
}

/// Makes the following calls act on this context. False if it is gone.
pub fn enter(context: u32) -> bool {
    hostcalls::set_effective_context(context).is_ok()
}

pub fn resume_request() {
    _ = hostcalls::resume_http_request();
}

pub fn reset_stream() {
    _ = hostcalls::reset_http_response();
}

/// The name of the cluster to which the request's route leads.
pub fn route_cluster() -> Option<String> {
    let name = hostcalls::get_property(vec!["xds", "cluster_name"]).ok()??;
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
        hostcalls::dispatch_http_call(cluster, headers, self.body, Vec::new(), Duration::from_millis(self.timeout))
            .map_err(|status| match status {
                Status::BadArgument => format!("Envoy has no cluster named `{cluster}`"),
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
        let listed =
            (header_count > 0).then(|| hostcalls::get_map_bytes(MapType::HttpCallResponseHeaders).ok()).flatten();
        let headers = HeaderList::new(listed.unwrap_or_default());
        Self { status: headers.status(), headers, size }
    }

    /// The body, unless it is larger than `limit`.
    pub fn body(&self, limit: usize) -> Option<Vec<u8>> {
        match self.size {
            0 => Some(Vec::new()),
            size if size > limit => None,
            size => hostcalls::get_buffer(BufferType::HttpCallResponseBody, 0, size).ok()?,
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
    let answer = hostcalls::call_foreign_function("verify_signature", Some(&arguments));
    IS_MISSING.set(matches!(answer, Err(Status::NotFound)));
    Some(answer.ok()?.is_some_and(|result| result.starts_with(&[0x08, 1])))
}
