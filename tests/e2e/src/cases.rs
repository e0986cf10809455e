//! Starting Envoy is the main cost of a test. So each rule is a case, and a test runs all that share its settings.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::Fhir;

/// Functions with their names.
pub type Cases<Rig> = &'static [(&'static str, fn(&Rig))];

/// Lists functions as [`Cases`].
#[macro_export]
macro_rules! cases {
    ($($case:ident),* $(,)?) => { &[$((concat!(module_path!(), "::", stringify!($case)), $case)),*] };
}

/// Runs every case, also after one has failed. Each meets a FHIR server without scripts. `CASE` picks by name.
pub fn run_cases<Rig>(rig: &Rig, fhir: &Fhir, topics: &[Cases<Rig>]) {
    let wanted = std::env::var("CASE").unwrap_or_default();
    let mut failed = Vec::new();
    for (name, case) in topics.iter().copied().flatten().filter(|(name, _)| name.contains(&wanted)) {
        fhir.recover();
        fhir.forget();
        println!("{name}");
        if catch_unwind(AssertUnwindSafe(|| case(rig))).is_err() {
            failed.push(name);
        }
    }
    assert!(failed.is_empty(), "these cases failed: {failed:#?}");
}
