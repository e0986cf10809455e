//! Ids and literal references.

use super::text::{is_word, split_last};

/// Whether `text` can be a resource's or a version's id. Servers take underscores and longer ids
/// than FHIR does; nothing that could pass for a path step or a keyword is one.
#[inline]
pub fn is_id(text: &str) -> bool {
    (1..=255).contains(&text.len())
        && is_word(text, b'.')
        && !text.starts_with('_')
        && !text.bytes().all(|byte| byte == b'.')
}

/// `[base/]Type/id[/_history/version]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reference<'a> {
    pub base: Option<&'a str>,
    pub kind: &'a str,
    pub id: &'a str,
}

impl<'a> Reference<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (mut front, mut id) = split_last(text, b'/')?;
        if let Some(resource) = front.strip_suffix("/_history").filter(|_| is_id(id)) {
            (front, id) = split_last(resource, b'/')?;
        }
        let (base, kind) = split_last(front, b'/').map_or((None, front), |(base, kind)| (Some(base), kind));
        let is_type = kind.starts_with(|first: char| first.is_ascii_uppercase())
            && kind.bytes().all(|byte| byte.is_ascii_alphabetic());

        (is_type && is_id(id) && base.is_none_or(is_base)).then_some(Self { base, kind, id })
    }

    /// `Type/id`.
    pub fn address(self) -> String {
        format!("{}/{}", self.kind, self.id)
    }
}

/// A server may stop reading at the first part of a URL that looks like a resource or its version.
fn is_base(url: &str) -> bool {
    super::site::split_origin(url).is_some_and(|(origin, path)| {
        !origin.contains(['\\', '@'])
            && super::interaction::is_unambiguous(path.strip_prefix('/').unwrap_or(path))
            && !path.split('/').any(|segment| segment == "Patient" || segment.contains("_history"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relative_versioned_and_absolute_references_parse() {
        for (text, base) in
            [("Patient/a", None), ("Patient/a/_history/2", None), ("https://x/r4/Patient/a", Some("https://x/r4"))]
        {
            assert_eq!(Reference::parse(text), Some(Reference { base, kind: "Patient", id: "a" }));
        }
    }

    #[test]
    fn what_servers_read_in_different_ways_does_not_parse() {
        for text in [
            "a",
            "/Patient/a",
            "patient/a",
            "Patient/a/",
            "Patient/a ",
            "Patient/..",
            "Patient/b/Patient/a",
            "http://x?y/Patient/a",
            "http://x/Patient/b/_history/1/Group/a",
            "http://x/Patient/b/Group/a",
            "http://x/y/../Group/a",
            "#a",
        ] {
            assert_eq!(Reference::parse(text), None, "{text}");
        }
    }
}
