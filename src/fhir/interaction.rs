//! Which FHIR interaction a method and a path below the base stand for.

use percent_encoding::percent_decode_str;

use super::definitions::{Definitions, ResourceType};
use super::reference::is_id;
use super::text;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    Get,
    Head,
    Post,
    Put,
    Patch,
    Delete,
    Options,
    Other,
}

impl Method {
    #[inline]
    pub fn parse(name: &str) -> Self {
        match name {
            "GET" => Self::Get,
            "HEAD" => Self::Head,
            "POST" => Self::Post,
            "PUT" => Self::Put,
            "PATCH" => Self::Patch,
            "DELETE" => Self::Delete,
            "OPTIONS" => Self::Options,
            _ => Self::Other,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Head => "HEAD",
            Self::Post => "POST",
            Self::Put => "PUT",
            Self::Patch => "PATCH",
            Self::Delete => "DELETE",
            Self::Options => "OPTIONS",
            Self::Other => "This method",
        }
    }
}

/// One resource on the server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Instance<'a> {
    pub kind: ResourceType,
    pub id: &'a str,
}

impl Instance<'_> {
    /// `Type/id`.
    pub fn address(self) -> String {
        format!("{}/{}", self.kind, self.id)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Interaction<'a> {
    Capabilities,
    SmartConfiguration,
    Read(Instance<'a>),
    VersionRead(Instance<'a>, &'a str),
    InstanceHistory(Instance<'a>),
    /// Of one type, or of the whole system.
    History(Option<ResourceType>),
    Search {
        kind: Option<ResourceType>,
        compartment: Option<Instance<'a>>,
    },
    Create(ResourceType),
    /// An update, patch or delete; conditional if it has no id.
    Change(Change, ResourceType, Option<&'a str>),
    Bundle,
    Operation(Operation<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Update,
    Patch,
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Operation<'a> {
    /// Without the `$`.
    pub name: &'a str,
    pub kind: Option<ResourceType>,
    pub id: Option<&'a str>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unclassified<'a> {
    UnknownType(&'a str),
    BadId(&'a str),
    NoSuchInteraction,
}

const COMPARTMENTS: [&str; 5] = ["Patient", "Encounter", "RelatedPerson", "Practitioner", "Device"];

impl<'a> Interaction<'a> {
    /// `path` has no leading slash and has passed [`is_unambiguous`].
    #[inline]
    pub fn classify(
        definitions: &'static Definitions,
        method: Method,
        path: &'a str,
    ) -> Result<Self, Unclassified<'a>> {
        let mut segments = [""; 5];
        let mut count = 0;
        for segment in text::parts(path, b'/') {
            *segments.get_mut(count).ok_or(Unclassified::NoSuchInteraction)? = segment;
            count += 1;
        }
        let segments = segments.get(..count).unwrap_or_default();
        let kind = |name| definitions.resource(name).ok_or(Unclassified::UnknownType(name));
        let id = |text| if is_id(text) { Ok(text) } else { Err(Unclassified::BadId(text)) };
        let instance = |name, text| Ok(Instance { kind: kind(name)?, id: id(text)? });
        let search = |kind, compartment| Self::Search { kind, compartment };
        let within = |owner, text, member| {
            let member = if matches!(member, "*" | "%2A" | "%2a") { None } else { Some(kind(member)?) };
            let owner = Some(instance(owner, text)?).filter(|owner| COMPARTMENTS.contains(&owner.kind.name()));
            Ok(search(member, Some(owner.ok_or(Unclassified::NoSuchInteraction)?)))
        };

        if let Some((name, target)) =
            segments.split_last().and_then(|(last, target)| Some((operation_name(last)?, target)))
        {
            let (kind, id) = match (method, target) {
                (Method::Get | Method::Head | Method::Post, []) => (None, None),
                (Method::Get | Method::Head | Method::Post, [name]) => (Some(kind(name)?), None),
                (Method::Get | Method::Head | Method::Post, [name, text]) => (Some(kind(name)?), Some(id(text)?)),
                _ => return Err(Unclassified::NoSuchInteraction),
            };
            return Ok(Self::Operation(Operation { name, kind, id }));
        }
        let change = |change| match *segments {
            [name] => Ok(Self::Change(change, kind(name)?, None)),
            [name, text] => Ok(Self::Change(change, kind(name)?, Some(id(text)?))),
            _ => Err(Unclassified::NoSuchInteraction),
        };
        Ok(match method {
            Method::Get | Method::Head => match *segments {
                [] | ["_search"] => search(None, None),
                ["metadata"] => Self::Capabilities,
                [".well-known", "smart-configuration"] => Self::SmartConfiguration,
                ["_history"] => Self::History(None),
                [name] | [name, "_search"] => search(Some(kind(name)?), None),
                [name, "_history"] => Self::History(Some(kind(name)?)),
                [name, text] => Self::Read(instance(name, text)?),
                [name, text, "_history"] => Self::InstanceHistory(instance(name, text)?),
                [name, text, "_history", version] => Self::VersionRead(instance(name, text)?, id(version)?),
                [owner, text, member] => within(owner, text, member)?,
                _ => return Err(Unclassified::NoSuchInteraction),
            },
            Method::Post => match *segments {
                [] => Self::Bundle,
                ["_search"] => search(None, None),
                [name] => Self::Create(kind(name)?),
                [name, "_search"] => search(Some(kind(name)?), None),
                [owner, text, "_search"] => within(owner, text, "*")?,
                [owner, text, member, "_search"] => within(owner, text, member)?,
                _ => return Err(Unclassified::NoSuchInteraction),
            },
            Method::Put => change(Change::Update)?,
            Method::Patch => change(Change::Patch)?,
            Method::Delete => change(Change::Delete)?,
            Method::Options | Method::Other => return Err(Unclassified::NoSuchInteraction),
        })
    }
}

fn operation_name(segment: &str) -> Option<&str> {
    segment.strip_prefix('$').or_else(|| segment.strip_prefix("%24")).filter(|name| is_id(name))
}

/// Whether every server takes `path`, given without its leading slash, to the same place.
pub fn is_unambiguous(path: &str) -> bool {
    // Most paths have no escape and no dot, and need no decoding.
    text::parts(path, b'/').all(|segment| !segment.is_empty() && text::is_word(segment, b'$'))
        || has_plain_segments(path)
}

#[inline(never)]
fn has_plain_segments(path: &str) -> bool {
    let separates = |byte: u8| matches!(byte, b'/' | b'\\' | b';' | b'#' | b'?' | b'%') || byte.is_ascii_control();
    path.split_terminator('/').all(|segment| {
        let mut only_dots = true;
        let plain = percent_decode_str(segment).all(|byte| {
            only_dots &= byte == b'.';
            !separates(byte)
        });
        plain && !only_dots
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fhir::definitions::Version;

    fn classify(line: &str) -> String {
        let (method, path) = line.split_once(' ').unwrap();
        format!("{:?}", Interaction::classify(Version::R4.definitions(), Method::parse(method), path))
    }

    #[test]
    fn every_interaction_is_told_apart() {
        for (line, start) in [
            ("GET metadata", "Ok(Capabilities"),
            ("HEAD Patient/a/", "Ok(Read"),
            ("GET Patient/a/_history/2", "Ok(VersionRead"),
            ("GET Patient/a/_history", "Ok(InstanceHistory"),
            ("GET Patient/_history", "Ok(History(Some"),
            ("GET _history", "Ok(History(None"),
            ("GET ", "Ok(Search { kind: None, compartment: None"),
            ("POST Patient/_search", "Ok(Search { kind: Some(Patient), compartment: None"),
            ("GET Patient/a/Condition", "Ok(Search { kind: Some(Condition), compartment: Some"),
            ("POST Patient/a/_search", "Ok(Search { kind: None, compartment: Some"),
            ("POST ", "Ok(Bundle"),
            ("POST Patient", "Ok(Create"),
            ("PUT Patient", "Ok(Change(Update, Patient, None"),
            ("PATCH Patient/a", "Ok(Change(Patch, Patient, Some"),
            ("GET Patient/a/%24everything", "Ok(Operation(Operation { name: \"everything\""),
            ("GET patient/a", "Err(UnknownType"),
            ("DELETE Patient/_history", "Err(BadId"),
            ("DELETE Patient/a/_history", "Err(NoSuch"),
            ("GET Condition/a/Patient", "Err(NoSuch"),
            ("POST Patient/a", "Err(NoSuch"),
            ("DELETE $export", "Err(NoSuch"),
        ] {
            assert!(classify(line).starts_with(start), "{line}: {}", classify(line));
        }
    }

    #[test]
    fn paths_with_a_second_reading_are_ambiguous() {
        for path in [
            "a/../b",
            "a/%2e%2E/b",
            "./a",
            "/a",
            "a//b",
            "a//",
            "a;b",
            "a\\b",
            "a%2Fb",
            "a%5cb",
            "a%252Fb",
            "a#",
            "a%00",
        ] {
            assert!(!is_unambiguous(path), "{path}");
        }
        for path in ["", "fhir/", "fhir/Patient/a.b/%24everything", ".well-known/x"] {
            assert!(is_unambiguous(path), "{path}");
        }
    }
}
