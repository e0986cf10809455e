//! The host's calls to the module. Each costs about a hundredth of a proxied request, and a host makes
//! only those that are exported.

#[derive(Clone, Copy, PartialEq)]
#[repr(u32)]
pub enum Action {
    Continue = 0,
    Pause = 1,
}

/// Contexts are known by their ids. A root context stands for one configuration, and is the parent of its streams.
pub trait Module {
    fn start();
    /// `size` is that of [`crate::calls::Buffer::Configuration`]. False refuses it.
    fn configure(root: u32, size: usize) -> bool;
    fn tick(root: u32);
    fn call_answered(token: u32, header_count: usize, size: usize);
    fn open(stream: u32, root: u32);
    fn request_headers(stream: u32, ended: bool) -> Action;
    fn request_body(stream: u32, size: usize, ended: bool) -> Action;
    fn request_trailers(stream: u32) -> Action;
    fn response_headers(stream: u32, ended: bool) -> Action;
    fn response_body(stream: u32, size: usize, ended: bool) -> Action;
    fn response_trailers(stream: u32) -> Action;
    /// The last call for a stream or a root.
    fn close(context: u32);
}

/// Sets up WASI's C library. Unless this is called, the linker has every export do so.
#[doc(hidden)]
pub fn run_constructors() {
    unsafe extern "C" {
        safe fn __wasm_call_ctors();
    }
    __wasm_call_ctors();
}

/// Has the host call this [`Module`].
#[macro_export]
macro_rules! export {
    ($module:ident) => {
        $crate::export! {
            proxy_abi_version_0_2_1() {}
            _initialize() { $crate::run_constructors(); <$module>::start() }
            proxy_on_vm_start(_root: u32, _size: usize) -> u32 { 1 }
            proxy_on_configure(root: u32, size: usize) -> u32 { <$module>::configure(root, size).into() }
            proxy_on_tick(root: u32) { <$module>::tick(root) }
            proxy_on_http_call_response(_root: u32, token: u32, headers: usize, size: usize, _trailers: usize) {
                <$module>::call_answered(token, headers, size)
            }
            proxy_on_context_create(id: u32, parent: u32) { if parent != 0 { <$module>::open(id, parent) } }
            proxy_on_request_headers(id: u32, _count: usize, ended: u32) -> $crate::Action {
                <$module>::request_headers(id, ended != 0)
            }
            proxy_on_request_body(id: u32, size: usize, ended: u32) -> $crate::Action {
                <$module>::request_body(id, size, ended != 0)
            }
            proxy_on_request_trailers(id: u32, _count: usize) -> $crate::Action { <$module>::request_trailers(id) }
            proxy_on_response_headers(id: u32, _count: usize, ended: u32) -> $crate::Action {
                <$module>::response_headers(id, ended != 0)
            }
            proxy_on_response_body(id: u32, size: usize, ended: u32) -> $crate::Action {
                <$module>::response_body(id, size, ended != 0)
            }
            proxy_on_response_trailers(id: u32, _count: usize) -> $crate::Action { <$module>::response_trailers(id) }
            proxy_on_delete(id: u32) { <$module>::close(id) }
        }
    };
    ($($name:ident($($argument:ident: $kind:ty),*) $(-> $result:ty)? $body:block)+) => {
        $(#[unsafe(no_mangle)] extern "C" fn $name($($argument: $kind),*) $(-> $result)? $body)+
    };
}
