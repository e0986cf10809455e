//! Writes, Bundles, operations, bulk export, tenants and rules, in real Envoy.

mod batches;
mod conditions;
mod entry_names;
mod expect;
mod export;
mod gates;
mod large_bodies;
mod limits;
mod neighbours;
mod operations;
mod patches;
mod readings;
mod resources;
mod rules;
mod samples;
mod side_effects;
mod tenants;
mod waits;

use e2e::json;
use gates::in_both_modes;

/// Confined to patient `a`, whom the rig's tokens name.
const OWN: &str = "patient/*.cruds";
const ALL: &str = "system/*.cruds";

/// The name that the FHIR server goes by itself.
const UPSTREAM: &str = "http://store.internal/fhir";

in_both_modes!(
    writes_stay_inside_the_grant,
    json!({}),
    &[resources::CASES, readings::CASES, patches::CASES, conditions::CASES, side_effects::CASES]
);

in_both_modes!(bundles_stay_inside_the_grant, json!({}), &[batches::CASES, entry_names::CASES, large_bodies::CASES]);
