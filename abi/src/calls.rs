//! Calls to the host, with safe types. None of them panics.

use std::ptr::null_mut;

use crate::Pairs;
use crate::imports::*;

/// A status other than success.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Failure(pub u32);

impl Failure {
    pub const NOT_FOUND: Self = Self(1);
    pub const BAD_ARGUMENT: Self = Self(2);
}

pub type Result<T = ()> = std::result::Result<T, Failure>;

#[derive(Clone, Copy)]
pub enum Level {
    Debug = 1,
    Info = 2,
    Warn = 3,
    Error = 4,
    Critical = 5,
}

#[derive(Clone, Copy)]
pub enum Direction {
    Request = 0,
    Response = 1,
}

#[derive(Clone, Copy)]
pub enum Map {
    RequestHeaders = 0,
    ResponseHeaders = 2,
    CallHeaders = 6,
}

#[derive(Clone, Copy)]
pub enum Buffer {
    RequestBody = 0,
    ResponseBody = 1,
    CallBody = 4,
    Configuration = 7,
}

#[derive(Clone, Copy)]
pub enum Metric {
    Counter = 0,
    Gauge = 1,
}

/// Calls an import that reads the caller's memory. Each argument after the first `;` becomes a pointer and a length.
macro_rules! lend {
    ($import:ident($($before:expr),*; $($bytes:ident),+ $(; $($after:expr),+)?)) => {
        // SAFETY: each pointer is good for its length, and the host keeps none of them after the call.
        checked(unsafe { $import($($before,)* $($bytes.as_ptr(), $bytes.len(),)+ $($($after),+)?) })
    };
}

#[inline(always)]
fn checked(status: u32) -> Result {
    if status == 0 { Ok(()) } else { Err(Failure(status)) }
}

/// Takes over the bytes whose address and size `import` has the host write.
#[inline(always)]
fn receive(import: impl FnOnce(&mut *mut u8, &mut usize) -> Result) -> Result<Vec<u8>> {
    let (mut address, mut size) = (null_mut(), 0);
    import(&mut address, &mut size)?;
    if address.is_null() {
        return Ok(Vec::new());
    }
    // SAFETY: the host has had `proxy_on_memory_allocate` allocate just this many bytes, and has filled them.
    Ok(unsafe { Vec::from_raw_parts(address, size, size) })
}

/// The host's way to memory for what it hands over. [`receive`] frees it.
#[unsafe(no_mangle)]
extern "C" fn proxy_on_memory_allocate(size: usize) -> *mut u8 {
    Box::into_raw(Box::<[u8]>::new_uninit_slice(size)).cast()
}

pub fn log(level: Level, message: &str) -> Result {
    lend!(proxy_log(level as u32; message))
}

/// Nanoseconds since 1970.
#[inline]
pub fn now() -> Result<u64> {
    let mut time = 0;
    checked(proxy_get_current_time_nanoseconds(&mut time)).map(|()| time)
}

pub fn set_tick_period(millis: u32) -> Result {
    checked(proxy_set_tick_period_milliseconds(millis))
}

/// Makes the following calls act on this context.
pub fn enter(context: u32) -> Result {
    checked(proxy_set_effective_context(context))
}

pub fn resume(direction: Direction) -> Result {
    checked(proxy_continue_stream(direction as u32))
}

pub fn reset(direction: Direction) -> Result {
    checked(proxy_close_stream(direction as u32))
}

#[inline]
pub fn headers(map: Map) -> Result<Pairs> {
    receive(|address, size| checked(proxy_get_header_map_pairs(map as u32, address, size))).map(Pairs)
}

#[inline]
pub fn add_header(map: Map, name: &str, value: &str) -> Result {
    lend!(proxy_add_header_map_value(map as u32; name, value))
}

pub fn set_header(map: Map, name: &str, value: &str) -> Result {
    lend!(proxy_replace_header_map_value(map as u32; name, value))
}

pub fn remove_header(map: Map, name: &str) -> Result {
    lend!(proxy_remove_header_map_value(map as u32; name))
}

/// The buffer's first `size` bytes.
pub fn read(buffer: Buffer, size: usize) -> Result<Vec<u8>> {
    receive(|address, given| checked(proxy_get_buffer_bytes(buffer as u32, 0, size, address, given)))
}

/// Replaces the buffer's first `size` bytes.
pub fn replace(buffer: Buffer, size: usize, bytes: &[u8]) -> Result {
    lend!(proxy_set_buffer_bytes(buffer as u32, 0, size; bytes))
}

pub fn property(path: &[&str]) -> Result<Vec<u8>> {
    let path = path.join("\0");
    receive(|address, size| lend!(proxy_get_property(; path; address, size)))
}

pub fn set_property(name: &str, value: &str) -> Result {
    lend!(proxy_set_property(; name, value))
}

/// A value that all workers share, with its version.
pub fn shared(key: &str) -> Result<(Vec<u8>, u32)> {
    let mut version = 0;
    let value = receive(|address, size| lend!(proxy_get_shared_data(; key; address, size, &mut version)))?;
    Ok((value, version))
}

/// With a version, this fails unless the value still has it.
pub fn set_shared(key: &str, value: &[u8], version: Option<u32>) -> Result {
    lend!(proxy_set_shared_data(; key, value; version.unwrap_or(0)))
}

pub fn define_metric(kind: Metric, name: &str) -> Result<u32> {
    let mut id = 0;
    lend!(proxy_define_metric(kind as u32; name; &mut id)).map(|()| id)
}

pub fn increment_metric(id: u32, by: i64) -> Result {
    checked(proxy_increment_metric(id, by))
}

pub fn record_metric(id: u32, value: u64) -> Result {
    checked(proxy_record_metric(id, value))
}

/// Answers the client in the server's place.
pub fn reply(status: u16, headers: &[(&str, &str)], body: &str) -> Result {
    const NO_GRPC_STATUS: i32 = -1;
    let (details, headers) = ("", Pairs::of(headers).0);
    lend!(proxy_send_local_response(status.into(); details, body, headers; NO_GRPC_STATUS))
}

/// Starts a call, and gives the token with which [`crate::Module::call_answered`] will name it.
pub fn http_call(cluster: &str, headers: &[(&str, &str)], body: &[u8], timeout_millis: u32) -> Result<u32> {
    let (headers, trailers, mut token) = (Pairs::of(headers).0, Pairs::of(&[]).0, 0);
    lend!(proxy_http_call(; cluster, headers, body, trailers; timeout_millis, &mut token)).map(|()| token)
}

pub fn foreign_function(name: &str, arguments: &[u8]) -> Result<Vec<u8>> {
    receive(|address, size| lend!(proxy_call_foreign_function(; name, arguments; address, size)))
}
