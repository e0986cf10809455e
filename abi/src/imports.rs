//! The host's functions. Each answers with a status. A pointer is followed by its length.

/// Where the host writes the address of bytes that it has put into memory from `proxy_on_memory_allocate`.
type Given<'a> = &'a mut *mut u8;
type Bytes = *const u8;

#[link(wasm_import_module = "env")]
unsafe extern "C" {
    pub fn proxy_log(level: u32, message: Bytes, _: usize) -> u32;
    pub safe fn proxy_get_current_time_nanoseconds(time: &mut u64) -> u32;
    pub safe fn proxy_set_tick_period_milliseconds(period: u32) -> u32;
    pub safe fn proxy_set_effective_context(context: u32) -> u32;
    pub safe fn proxy_continue_stream(direction: u32) -> u32;
    pub safe fn proxy_close_stream(direction: u32) -> u32;

    pub safe fn proxy_get_header_map_pairs(map: u32, pairs: Given<'_>, _: &mut usize) -> u32;
    pub fn proxy_add_header_map_value(map: u32, name: Bytes, _: usize, value: Bytes, _: usize) -> u32;
    pub fn proxy_replace_header_map_value(map: u32, name: Bytes, _: usize, value: Bytes, _: usize) -> u32;
    pub fn proxy_remove_header_map_value(map: u32, name: Bytes, _: usize) -> u32;

    pub safe fn proxy_get_buffer_bytes(buffer: u32, start: usize, most: usize, bytes: Given<'_>, _: &mut usize) -> u32;
    pub fn proxy_set_buffer_bytes(buffer: u32, start: usize, replaced: usize, bytes: Bytes, _: usize) -> u32;

    pub fn proxy_get_property(path: Bytes, _: usize, value: Given<'_>, _: &mut usize) -> u32;
    pub fn proxy_set_property(path: Bytes, _: usize, value: Bytes, _: usize) -> u32;
    pub fn proxy_get_shared_data(key: Bytes, _: usize, value: Given<'_>, _: &mut usize, version: &mut u32) -> u32;
    pub fn proxy_set_shared_data(key: Bytes, _: usize, value: Bytes, _: usize, version: u32) -> u32;

    pub fn proxy_define_metric(kind: u32, name: Bytes, _: usize, id: &mut u32) -> u32;
    pub safe fn proxy_increment_metric(id: u32, by: i64) -> u32;
    pub safe fn proxy_record_metric(id: u32, value: u64) -> u32;

    pub fn proxy_send_local_response(
        status: u32,
        details: Bytes,
        _: usize,
        body: Bytes,
        _: usize,
        headers: Bytes,
        _: usize,
        grpc_status: i32,
    ) -> u32;
    pub fn proxy_http_call(
        cluster: Bytes,
        _: usize,
        headers: Bytes,
        _: usize,
        body: Bytes,
        _: usize,
        trailers: Bytes,
        _: usize,
        timeout_millis: u32,
        token: &mut u32,
    ) -> u32;
    pub fn proxy_call_foreign_function(
        name: Bytes,
        _: usize,
        arguments: Bytes,
        _: usize,
        result: Given<'_>,
        _: &mut usize,
    ) -> u32;
}
