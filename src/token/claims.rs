//! Finds claims under the names that issuers give them.

use std::borrow::Cow;

use crate::fhir::json::Json;
use crate::fhir::text::same;

/// The claims of a JWT or of an introspection answer.
pub struct Claims<'a> {
    /// Sorted by [`rank`].
    members: Vec<(Cow<'a, str>, Json<'a>)>,
}

/// A claim's name, tried literally and then as a dotted path.
#[derive(Clone, Debug)]
pub struct ClaimName(pub String);

/// For each meaning, the names to try. The first that has a value is used.
pub struct ClaimNames {
    pub scope: Vec<ClaimName>,
    pub patient: Vec<ClaimName>,
    pub user: Vec<ClaimName>,
    pub client: Vec<ClaimName>,
    pub tenant: Vec<ClaimName>,
}

/// When a rule applies. Every part that is set must hold.
#[derive(Debug, Default)]
pub struct Condition {
    pub claim: Option<ClaimName>,
    pub has: Option<String>,
    pub tenant: Option<String>,
    pub issuer: Option<String>,
}

impl<'a> Claims<'a> {
    /// `None` unless the text is an object that gives no claim twice.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let object = Json::parse(text).filter(|json| json.is_object())?;
        let mut members = Vec::with_capacity(16);
        for (name, value) in object.members() {
            members.push((name.text()?, value));
        }
        members.sort_unstable_by(|one, other| rank(&one.0).cmp(&rank(&other.0)));
        let repeats =
            members.iter().zip(members.iter().skip(1)).any(|(one, other)| same(one.0.as_bytes(), other.0.as_bytes()));
        (!repeats).then_some(Self { members })
    }

    /// A top-level claim that is not null.
    pub fn get(&self, name: &str) -> Option<Json<'a>> {
        let at = self.members.binary_search_by(|(own, _)| rank(own).cmp(&rank(name))).ok()?;
        self.members.get(at).map(|(_, value)| *value).filter(|value| !value.is_null())
    }

    /// The values of the first of `names` that has any. Arrays are flattened.
    pub fn values(&self, names: &[ClaimName]) -> Vec<Json<'a>> {
        let mut found = Vec::new();
        for ClaimName(name) in names {
            descend(&|key| self.get(key), name, &mut found);
            if !found.is_empty() {
                break;
            }
        }
        found
    }

    /// [`Self::values`] as text. What is not a string keeps its JSON form.
    pub fn texts(&self, names: &[ClaimName]) -> impl Iterator<Item = Cow<'a, str>> + use<'a> {
        self.values(names).into_iter().map(|value| value.text().unwrap_or_else(|| String::from_utf8_lossy(value.raw())))
    }
}

/// An order in which most names differ before their texts are compared.
#[inline(always)]
fn rank(name: &str) -> (usize, &str) {
    (name.len() << 8 | name.bytes().next().map_or(0, usize::from), name)
}

/// A key on the path may hold dots itself, as a URL or a client's id does.
fn descend<'a>(member: &dyn Fn(&str) -> Option<Json<'a>>, name: &str, found: &mut Vec<Json<'a>>) {
    if let Some(value) = member(name) {
        return found.extend(value.items().filter(|item| !item.is_null() && !item.is_empty_string()));
    }
    for (key, rest) in name.match_indices('.').filter_map(|(at, _)| name.get(..at).zip(name.get(at + 1..))) {
        for inner in member(key).into_iter().flat_map(Json::items) {
            descend(&|key| inner.get(key).ok().flatten(), rest, found);
        }
    }
}

impl Default for ClaimNames {
    fn default() -> Self {
        let names = |names: &[&str]| names.iter().map(|name| ClaimName((*name).into())).collect();
        Self {
            scope: names(&["scope", "scp"]),
            patient: names(&["patient", "context.patient", "patient_id", "launch_response_patient"]),
            user: names(&["fhirUser"]),
            client: names(&["client_id", "azp", "cid"]),
            tenant: Vec::new(),
        }
    }
}

impl Condition {
    pub(super) fn holds(&self, claims: &Claims<'_>, issuer: &str, tenant: Option<&str>) -> bool {
        let has_claim = |name: &ClaimName| {
            let mut values = claims.texts(std::slice::from_ref(name));
            // Only a lone string is a list of words: the group "not admin" in an array is not "admin".
            let is_list = claims.get(&name.0).is_some_and(Json::is_string);
            let is = |value: &str, wanted: &str| {
                value == wanted || (is_list && name.is_word_list() && value.split(' ').any(|word| word == wanted))
            };
            values.any(|value| self.has.as_ref().is_none_or(|wanted| is(&value, wanted)))
        };
        self.claim.as_ref().is_none_or(has_claim)
            && self.tenant.as_deref().is_none_or(|wanted| tenant == Some(wanted))
            && self.issuer.as_deref().is_none_or(|wanted| issuer == wanted)
    }
}

impl ClaimName {
    /// Whether issuers write this claim as words with spaces between.
    fn is_word_list(&self) -> bool {
        matches!(self.0.as_str(), "scope" | "scp" | "roles")
    }
}
