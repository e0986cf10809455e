//! Media types, as `Content-Type`, `Accept` and `_format` name them.

use super::text::same;

pub const FHIR_JSON: &str = "application/fhir+json";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Media {
    FhirJson,
    Json,
    JsonPatch,
    Form,
    /// FHIR, or possibly FHIR, in a form that the filter cannot read.
    Unreadable,
    Other,
}

impl Media {
    /// The type of a body. Text in another character set than UTF-8 is not readable.
    #[inline]
    pub fn of(content_type: &str) -> Self {
        if is_usual(content_type) { Self::FhirJson } else { Self::parse(content_type) }
    }

    fn parse(content_type: &str) -> Self {
        let in_utf8 = parameters(content_type, "charset").all(|name| ["utf-8", "utf8", "us-ascii"].contains(&&*name));
        match &*essence(content_type) {
            // Two headers that a proxy has joined: servers differ on which one counts.
            _ if content_type.contains(',') => Self::Unreadable,
            "application/fhir+json" | "application/json+fhir" if in_utf8 => Self::FhirJson,
            "application/json" | "text/json" if in_utf8 => Self::Json,
            "application/json-patch+json" if in_utf8 => Self::JsonPatch,
            "application/x-www-form-urlencoded" if in_utf8 => Self::Form,
            other if other.contains("fhir") => Self::Unreadable,
            _ => Self::Other,
        }
    }

    pub fn is_json(self) -> bool {
        matches!(self, Self::FhirJson | Self::Json)
    }
}

/// Whether a value of `_format` asks for JSON. A client that did not escape `+` sent a space.
pub fn format_is_json(format: &str) -> bool {
    let format = essence(format).replace(' ', "+");
    format.is_empty() || format == "json" || Media::of(&format).is_json()
}

/// The item of an `Accept` header by which JSON can be asked for, if the client takes JSON at all.
#[inline]
pub fn json_choice(accept: &str) -> Option<&str> {
    if is_usual(accept) { Some(accept) } else { json_among(accept) }
}

/// FHIR's JSON as most clients and servers write it, which needs no parsing.
fn is_usual(media_type: &str) -> bool {
    let is_utf8 = |rest: &[u8]| rest.trim_ascii_start().eq_ignore_ascii_case(b"charset=utf-8");
    match media_type.as_bytes().split_at_checked(FHIR_JSON.len()) {
        Some((start, _)) if !same(start, FHIR_JSON.as_bytes()) => false,
        Some((_, [])) => true,
        Some((_, [b';', rest @ ..])) => is_utf8(rest),
        _ => false,
    }
}

fn json_among(accept: &str) -> Option<&str> {
    let wanted = || accept.split(',').filter(|item| parameters(item, "q").all(|q| q.parse() != Ok(0.0_f32)));
    let anything = |item: &str| matches!(&*essence(item), "*/*" | "*" | "application/*" | "" | "json");
    let named = wanted().find(|item| Media::of(item).is_json());
    named.map(str::trim).or_else(|| wanted().any(anything).then_some(FHIR_JSON))
}

fn essence(media_type: &str) -> String {
    media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

fn parameters<'a>(media_type: &'a str, name: &'a str) -> impl Iterator<Item = String> + 'a {
    let pairs = media_type.split(';').skip(1).filter_map(|pair| pair.split_once('='));
    pairs
        .filter(move |(key, _)| key.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim().trim_matches('"').to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_utf8_json_is_json() {
        assert_eq!(Media::of(" Application/FHIR+json ; Charset=\"UTF-8\"; fhirVersion=4.0"), Media::FhirJson);
        assert!(!Media::of("application/fhir+json;charset=utf-8;charset=utf-16").is_json());
        assert!(!Media::of("application/fhir+xml").is_json());
        assert!(format_is_json("application/fhir json") && format_is_json("JSON") && !format_is_json("xml"));
    }

    #[test]
    fn the_usual_spellings_mean_what_parsing_them_would_give() {
        for rest in ["", ";charset=UTF-8", "; charset=utf-8", ";", "x", ";charset=utf-8,a/b", ";charset=utf-16", ";q=0"]
        {
            let text = format!("{FHIR_JSON}{rest}");
            assert_eq!((Media::of(&text), json_choice(&text)), (Media::parse(&text), json_among(&text)), "{text}");
        }
    }

    #[test]
    fn json_is_chosen_among_other_formats() {
        assert_eq!(json_choice("application/fhir+xml, application/json;q=0.9"), Some("application/json;q=0.9"));
        assert_eq!(json_choice("text/html,*/*;q=0.8"), Some(FHIR_JSON));
        assert_eq!(json_choice("application/fhir+xml, application/fhir+json;q=0"), None);
    }
}
