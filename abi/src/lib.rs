//! The part of proxy-wasm's ABI 0.2.1 that the filter uses, and all of the filter's `unsafe` code.
//! It is private to the filter, and may change with any release.
//!
//! The Rust SDK is not used, for two reasons. It panics on any status that it does not expect. And its
//! dispatcher, its copies of each header and its callbacks for `done` and `log` cost more than the filter's
//! own work on a known token.

#[cfg(target_family = "wasm")]
pub mod calls;
#[cfg(target_family = "wasm")]
mod exports;
#[cfg(target_family = "wasm")]
mod imports;
mod pairs;

#[cfg(target_family = "wasm")]
pub use exports::{Action, Module, run_constructors};
pub use pairs::{PairIter, Pairs};
