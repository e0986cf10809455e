//! What a grant reaches of one type with one letter.

use std::rc::Rc;

use super::{Candidate, Confinement, Grant, Links, Purpose};

#[derive(Clone, Debug)]
pub enum Access {
    None(Lack),
    /// Every resource, without confinement.
    Full,
    /// Every resource, because the type is about no patient.
    Shared,
    Confined(Rc<Confinement>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lack {
    Scope,
    PatientClaim,
    ClosedType,
    SharedType,
    Limited,
    Denied,
}

impl Access {
    pub fn is_full(&self) -> bool {
        matches!(self, Self::Full)
    }

    /// Whether every resource of the type is reached.
    pub fn is_whole(&self) -> bool {
        matches!(self, Self::Full | Self::Shared)
    }

    pub fn confinement(&self) -> Option<&Confinement> {
        match self {
            Self::Confined(confinement) => Some(confinement),
            _ => None,
        }
    }

    /// The verdict on a resource, if its id alone gives it.
    #[inline(always)]
    pub fn by_id(&self, grant: &Grant, id: &str) -> Option<bool> {
        self.confinement().map_or(Some(self.is_whole()), |confinement| confinement.by_id(grant, id))
    }

    /// The one predicate for stored resources, request bodies and entries of answers.
    pub fn admits(&self, grant: &Grant, candidate: Candidate<'_>, purpose: Purpose, links: &dyn Links) -> bool {
        self.confinement()
            .map_or(self.is_whole(), |confinement| confinement.admits(grant, candidate, purpose, links) == Ok(true))
    }
}
