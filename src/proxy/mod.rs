//! The only code that knows the host. It carries out plans, and makes the calls that they need.

mod answer;
mod assess;
mod authenticate;
mod dispatch;
mod exchange;
mod forward;
mod headers;
mod host;
mod keys;
mod metrics;
mod observe;
mod pre_read;
mod report;
mod upload;
mod waiting;
mod worker;

use abi::Action;

/// One HTTP exchange. It is shared, as the root context wakes it when what it waits for has come.
trait Handler {
    fn request_headers(&mut self, ended: bool) -> Action;
    fn request_body(&mut self, size: usize, ended: bool) -> Action;
    fn request_trailers(&mut self) -> Action;
    fn response_headers(&mut self, ended: bool) -> Action;
    fn response_body(&mut self, size: usize, ended: bool) -> Action;
    fn response_trailers(&mut self) -> Action;
    fn end(&mut self);
}
