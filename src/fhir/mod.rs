//! What FHIR itself defines: types, URLs, references and JSON. Nothing here knows about access.

pub mod definitions;
pub mod interaction;
pub mod json;
pub mod media;
pub mod outcome;
pub mod query;
pub mod reference;
pub mod site;
pub mod text;

/// A Bundle's members beside `entry` and `signature`.
pub const BUNDLE_MEMBERS: [&str; 11] = [
    "resourceType",
    "id",
    "meta",
    "implicitRules",
    "language",
    "identifier",
    "type",
    "timestamp",
    "total",
    "link",
    "issues",
];
