//! The entries of a page mostly have the same type and the same `subject`, byte for byte. So the verdict
//! on those members alone is remembered, and holds for every entry that has them too.

use std::ops::Range;

use super::page::Known;
use crate::fhir::definitions::ResourceType;
use crate::fhir::json::{Json, Name};
use crate::fhir::text::{Sieve, same};
use crate::scope::{Access, Candidate, Grant, Purpose, Role};

pub(super) struct Precedent {
    pub kind: ResourceType,
    /// The members that decide, in the resource's order, each as `"key":value`.
    members: Vec<Vec<u8>>,
    /// Their keys, with those that decide by being absent.
    keys: Vec<&'static str>,
    /// Of those keys and `id`.
    sieve: Sieve,
}

impl Precedent {
    /// `None` unless a few members of `resource` are enough to admit it, whatever else it has.
    pub fn of(resource: Json<'_>, kind: ResourceType, access: &Access, grant: &Grant) -> Option<Self> {
        let mut keys = vec!["resourceType"];
        if let Some(confinement) = access.confinement() {
            // Further compartment elements can only add to the first one's verdict.
            let first = grant.compartment.paths(kind).first().filter(|_| grant.compartment.role(kind) == Role::Member);
            keys.extend(first?.keys.first());
            for term in confinement.terms() {
                term.parameter.paths.iter().for_each(|path| keys.extend(path.keys.first()));
            }
        }
        let sieve = keys.iter().fold(Sieve::EMPTY.with(b"id"), |sieve, key| sieve.with(key.as_bytes()));
        let mut precedent = Self { kind, members: Vec::new(), keys, sieve };
        let mut alone = Vec::with_capacity(256);
        for (name, value) in resource.members() {
            if precedent.decides(name) {
                let member = value.member_text(name);
                // A number does not end where its text ends: `1` is the start of `12`.
                member.last().filter(|last| matches!(last, b'"' | b'}' | b']'))?;
                alone.push(if alone.is_empty() { b'{' } else { b',' });
                alone.extend_from_slice(member);
                precedent.members.push(member.to_vec());
            }
        }
        alone.push(b'}');
        let candidate = Candidate { json: Json::parse(&alone)?, id: None };
        let is_enough = access.admits(grant, candidate, Purpose::Read, &Known::new(None));
        (is_enough && !precedent.keys.contains(&"id")).then_some(precedent)
    }

    fn decides(&self, name: Name<'_>) -> bool {
        self.keys.iter().any(|key| name.is(key))
    }

    /// The values that a mould must fix, so that only entries fit it which this precedent covers.
    pub fn deciding_parts(&self, entry: Json<'_>) -> Option<Vec<Range<usize>>> {
        let deciding = entry.first("resource")?.members().filter(|(name, _)| self.decides(*name));
        Some(deciding.map(|(_, value)| value.span()).collect())
    }

    /// Whether `entry` is a plain entry whose resource has just these deciding members.
    #[inline(never)]
    pub fn covers(&self, entry: Json<'_>) -> bool {
        let (mut members, mut seen, mut in_resource) = (self.members.as_slice(), 0_u8, false);
        let mut is_first = |bit: u8| {
            let is_new = seen & bit == 0;
            seen |= bit;
            is_new
        };
        for key in entry.noted_keys() {
            let fits = match (key.depth, key.name) {
                _ if key.escaped => false,
                (1, name) => {
                    in_resource = same(name, b"resource");
                    let bit = u8::from(in_resource)
                        | u8::from(same(name, b"fullUrl")) << 1
                        | u8::from(same(name, b"search")) << 2;
                    bit != 0 && is_first(bit)
                }
                (_, name) if !self.sieve.may_hold(name) || !in_resource => true,
                (_, b"id") => is_first(8),
                (_, name) => match members {
                    [next, rest @ ..] if key.member.get(..next.len()).is_some_and(|text| same(text, next)) => {
                        members = rest;
                        true
                    }
                    _ => !self.keys.iter().any(|own| same(own.as_bytes(), name)),
                },
            };
            if !fits {
                return false;
            }
        }
        members.is_empty()
    }
}
