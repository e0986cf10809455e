//! Binds a bulk export's links to the client that started it, without state.
//!
//! A sealed link is the server's own with one more parameter at its end: `_seal=1.SUBJECT.MAC`.
//! `1` is the format's version. `SUBJECT` is `status`, `file`, or the resource type in the file.
//! `MAC` is HMAC-SHA-256 in base64url over the JSON array
//! `["smart-fhir-filter link 1", issuer, client, tenant or null, SUBJECT, link]`, where `link` is
//! what follows the FHIR base, or the whole path and query if the link lies outside the base.

use std::rc::Rc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::percent_decode_str;
use sha2::Sha256;

use crate::fhir::site::{Site, authority, below, split_origin};
use crate::fhir::text::split_last;

const MARK: &str = "_seal=1.";
pub const STATUS: &str = "status";
/// A file of errors or deletions, which holds no one type of resource.
pub const FILE: &str = "file";

/// The first secret seals. All of them open.
pub type Secrets = Rc<[String]>;

#[derive(Clone)]
pub struct Sealer {
    pub secrets: Secrets,
    pub issuer: String,
    pub client: String,
    pub site: Rc<Site>,
    /// The `Host` of the request, from which a server builds its links unless told otherwise.
    pub host: String,
}

/// Where a link in the server's answer leads.
#[derive(Debug, PartialEq)]
pub enum Link {
    Sealed(String),
    /// To another server, which guards it by itself.
    Elsewhere,
    OtherTenant,
}

/// A query without its seal, and the seal's subject and MAC.
#[inline]
pub fn split(query: &str) -> Option<(&str, &str, &str)> {
    let (rest, last) = split_last(query, b'&').unwrap_or(("", query));
    let (subject, mac) = last.strip_prefix(MARK)?.split_once('.')?;
    Some((rest, subject, mac))
}

impl Sealer {
    pub fn seal(&self, url: &str, subject: &str) -> Link {
        let site = &self.site;
        let (origin, path) = split_origin(url).unwrap_or(("", url));
        let is_own = |base: &str| split_origin(base).is_some_and(|(own, _)| own == origin);
        let is_here =
            site.bases().any(is_own) || authority(origin).eq_ignore_ascii_case(&self.host) || url.starts_with('/');
        let link = match site.relative(url).or_else(|| below(path, &site.base_path)) {
            _ if !is_here => return Link::Elsewhere,
            Some(relative) => relative,
            None if site.tenant.is_some() => return Link::OtherTenant,
            None => path,
        };
        let Some(mac) = self.secrets.first().and_then(|secret| self.mac(secret, link, subject)) else {
            return Link::Elsewhere;
        };
        let public = site.publish(url).unwrap_or_else(|| url.to_owned());
        let separator = if public.contains('?') { '&' } else { '?' };
        Link::Sealed(format!("{public}{separator}{MARK}{subject}.{}", BASE64.encode(mac.finalize().into_bytes())))
    }

    pub fn opens(&self, link: &str, subject: &str, mac: &str) -> bool {
        let given = BASE64.decode(mac).unwrap_or_default();
        self.secrets
            .iter()
            .filter_map(|secret| self.mac(secret, link, subject))
            .any(|mac| mac.verify_slice(&given).is_ok())
    }

    fn mac(&self, secret: &str, link: &str, subject: &str) -> Option<Hmac<Sha256>> {
        // Clients differ on whether they escape `$`.
        let (path, query) = link.split_once('?').unwrap_or((link, ""));
        let link = format!("{}?{query}", percent_decode_str(path).decode_utf8_lossy());
        let parts = (
            "smart-fhir-filter link 1",
            &self.issuer,
            &self.client,
            &self.site.tenant,
            subject,
            link.trim_end_matches('?'),
        );
        Some(Hmac::new_from_slice(secret.as_bytes()).ok()?.chain_update(serde_json::to_vec(&parts).ok()?))
    }
}
