//! Where the FHIR server is: its base path, its tenants and the URLs that it goes by.

use std::rc::Rc;

use super::reference::Reference;
use super::text::same;

pub const TENANT: &str = "{tenant}";

/// The configured base. Each part may hold [`TENANT`], and none ends in a slash.
#[derive(Debug)]
pub struct Layout {
    base_path: String,
    /// The base path before and after the tenant.
    around_tenant: Option<(String, String)>,
    public_url: Option<String>,
    upstream_url: Option<String>,
}

/// A path inside the base.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Location<'a> {
    pub tenant: Option<&'a str>,
    /// What follows the base, without a leading slash.
    pub rest: &'a str,
}

impl Layout {
    pub fn new(base_path: &str, public_url: Option<&str>, upstream_url: Option<&str>) -> Self {
        let trimmed = |text: &str| text.trim_end_matches('/').to_owned();
        let base_path = trimmed(base_path);
        let around_tenant = base_path.split_once(TENANT).map(|(before, after)| (before.into(), after.into()));
        Self { base_path, around_tenant, public_url: public_url.map(trimmed), upstream_url: upstream_url.map(trimmed) }
    }

    pub fn has_tenants(&self) -> bool {
        self.around_tenant.is_some()
    }

    #[inline(always)]
    pub fn locate<'a>(&self, path: &'a str) -> Option<Location<'a>> {
        match &self.around_tenant {
            None => Some(Location { tenant: None, rest: below(path, &self.base_path)? }),
            Some((before, after)) => with_tenant(path, before, after),
        }
    }

    pub fn site(self: &Rc<Self>, tenant: Option<&str>) -> Site {
        let fill = |template: &String| template.replace(TENANT, tenant.unwrap_or_default());
        Site {
            layout: Rc::clone(self),
            tenant: tenant.map(str::to_owned),
            base_path: fill(&self.base_path),
            public_url: self.public_url.as_ref().map(fill),
            upstream_url: self.upstream_url.as_ref().map(fill),
        }
    }
}

/// The base of one tenant, or the only base.
#[derive(Debug)]
pub struct Site {
    layout: Rc<Layout>,
    pub tenant: Option<String>,
    pub base_path: String,
    pub public_url: Option<String>,
    pub upstream_url: Option<String>,
}

impl Site {
    pub fn bases(&self) -> impl Iterator<Item = &str> {
        self.public_url.iter().chain(&self.upstream_url).map(String::as_str)
    }

    /// Whether the reference is relative or on one of this site's bases.
    pub fn holds(&self, reference: Reference<'_>) -> bool {
        reference.base.is_none_or(|base| self.bases().any(|own| own == base))
    }

    /// A reference to a resource of this site.
    pub fn resolve<'a>(&self, text: &'a str) -> Option<Reference<'a>> {
        Reference::parse(text).filter(|reference| self.holds(*reference))
    }

    /// What follows this site's base in an absolute URL.
    pub fn relative<'a>(&self, url: &'a str) -> Option<&'a str> {
        self.bases().filter_map(|base| below(url, base)).min_by_key(|rest| rest.len())
    }

    pub fn rewrites_urls(&self) -> bool {
        matches!((&self.public_url, &self.upstream_url), (Some(public), Some(upstream)) if public != upstream)
    }

    /// The public form of one of the server's own URLs, if that differs.
    pub fn publish(&self, url: &str) -> Option<String> {
        Some([self.public_url.as_deref()?, self.after_upstream(url)?].concat())
    }

    /// What follows the server's own base in a URL that is not public yet.
    pub fn after_upstream<'a>(&self, url: &'a str) -> Option<&'a str> {
        let (public, upstream) = (self.public_url.as_ref()?, self.upstream_url.as_ref()?);
        below(url, upstream)?;
        let already_public = public.len() >= upstream.len() && below(url, public).is_some();
        url.get(upstream.len()..).filter(|_| !already_public)
    }

    /// Whether an absolute URL lies under the base of a tenant other than this one. With no base URL
    /// configured, any host counts as this server.
    pub fn names_other_tenant(&self, url: &str) -> bool {
        let Some(own) = self.tenant.as_deref() else {
            return false;
        };
        let layout = &self.layout;
        let mut templates =
            layout.public_url.iter().chain(&layout.upstream_url).filter_map(|base| base.split_once(TENANT));
        let by_url = templates.find_map(|(before, after)| with_tenant(url, before, after));
        let by_path = || split_origin(url).and_then(|(_, path)| layout.locate(path));
        let found = by_url.or_else(|| layout.upstream_url.is_none().then(by_path)?);
        found.is_some_and(|location| location.tenant != Some(own))
    }
}

/// `("https://host", "/path?query")` of an HTTP URL.
pub fn split_origin(url: &str) -> Option<(&str, &str)> {
    let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://"))?;
    let host = rest.find(['/', '?', '#']).unwrap_or(rest.len());
    url.split_at_checked(url.len() - rest.len() + host).filter(|_| host > 0)
}

/// `host` of `https://host`.
pub fn authority(origin: &str) -> &str {
    origin.split_once("://").map_or(origin, |(_, host)| host)
}

/// What follows `prefix` and a slash, if `prefix` ends where a segment of `path` ends.
#[inline(always)]
pub fn below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = path.split_at_checked(prefix.len())?;
    same(start.as_bytes(), prefix.as_bytes()).then_some(())?;
    if rest.is_empty() || rest.starts_with('?') { Some(rest) } else { rest.strip_prefix('/') }
}

pub fn is_tenant(name: &str) -> bool {
    name.len() <= 64 && super::reference::is_id(name)
}

#[inline(never)]
fn with_tenant<'a>(path: &'a str, before: &str, after: &str) -> Option<Location<'a>> {
    let rest = path.strip_prefix(before)?;
    let (tenant, rest) = rest.split_at_checked(rest.find(['/', '?']).unwrap_or(rest.len()))?;
    is_tenant(tenant).then_some(Location { tenant: Some(tenant), rest: below(rest, after)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_base_ends_at_a_segment() {
        let rest =
            |base, path| Layout::new(base, None, None).locate(path).map(|location| (location.tenant, location.rest));
        assert_eq!(rest("/fhir/", "/fhir/Patient"), Some((None, "Patient")));
        assert_eq!(rest("/fhir", "/fhir"), Some((None, "")));
        assert_eq!(rest("/fhir", "/fhirs/Patient"), None);
        assert_eq!(rest("/", "/Patient"), Some((None, "Patient")));
        assert_eq!(rest("/t/{tenant}/r4", "/t/north/r4/Patient"), Some((Some("north"), "Patient")));
        assert_eq!(rest("/t/{tenant}/r4", "/t/n%6frth/r4/Patient"), None);
    }

    #[test]
    fn only_the_servers_own_urls_are_published() {
        let site = Rc::new(Layout::new("/{tenant}", Some("https://pub/{tenant}"), Some("http://in/fhir/{tenant}")))
            .site(Some("n"));
        assert_eq!(site.publish("http://in/fhir/n?_getpages=1").unwrap(), "https://pub/n?_getpages=1");
        assert_eq!(site.publish("http://in/fhir/north/Patient"), None);
        assert!(site.names_other_tenant("http://in/fhir/s?x=1") && site.names_other_tenant("https://pub/s/Patient/1"));
        assert!(
            !site.names_other_tenant("http://in/fhir/n/Patient/1") && !site.names_other_tenant("https://files/s/1")
        );
    }
}
