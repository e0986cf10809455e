//! SMART scopes, and what they add up to: "may this token use this letter on this resource?"

mod access;
mod compartment;
mod confinement;
mod constraint;
mod grammar;
mod grant;
mod vocabulary;

pub use access::{Access, Lack};
pub use compartment::{Compartment, Role};
pub use confinement::{Candidate, Clause, Confinement, Links, Purpose};
pub use constraint::Term;
pub use grammar::{Context, Letters, Scope, Spelling};
pub use grant::{Caller, Grant, Holder, Rule, User};
pub use vocabulary::Vocabulary;
