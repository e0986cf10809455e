//! Writes the screened Bundle around its entries.

use std::ops::Range;
use std::rc::Rc;

use super::Fault;
use super::draft::Draft;
use super::page::Shown;
use crate::fhir::BUNDLE_MEMBERS as MEMBERS;
use crate::fhir::json::{self, Json, quote};
use crate::fhir::outcome::is_outcome;
use crate::fhir::site::Site;
use crate::fhir::text::same;

pub(super) struct Envelope {
    site: Rc<Site>,
    seen: [bool; MEMBERS.len()],
    is_bundle: bool,
    /// Members that came before `resourceType`, and so may be those of some other resource.
    early: Vec<(&'static str, Vec<u8>)>,
    total: Option<Vec<u8>>,
    self_links: Vec<String>,
    opened: bool,
    in_entries: bool,
    /// Something has been left out or rewritten.
    pub altered: bool,
}

impl Envelope {
    pub fn new(site: Rc<Site>) -> Self {
        let seen = [false; MEMBERS.len()];
        Self {
            site,
            seen,
            is_bundle: false,
            early: Vec::new(),
            total: None,
            self_links: Vec::new(),
            opened: false,
            in_entries: false,
            altered: false,
        }
    }

    pub fn held(&self) -> usize {
        self.early.iter().map(|(_, value)| value.len()).sum()
    }

    pub fn self_links(&self) -> &[String] {
        &self.self_links
    }

    /// Members that a Bundle does not have are dropped, as is `signature`, which no longer holds.
    pub fn member(&mut self, key: &str, value: Json<'_>, raw: &[u8], out: &mut Draft<'_>) -> Result<(), Fault> {
        let Some((key, seen)) =
            MEMBERS.into_iter().zip(&mut self.seen).find(|(known, _)| same(known.as_bytes(), key.as_bytes()))
        else {
            self.altered = true;
            return if key == "entry" && !value.is_null() { Err(Fault::Broken) } else { Ok(()) };
        };
        if std::mem::replace(seen, true) {
            return Err(Fault::Broken);
        }
        match key {
            "resourceType" if !value.is_text("Bundle") => return Err(Fault::Unexpected),
            "resourceType" => {
                self.is_bundle = true;
                self.write(key, raw, out);
                std::mem::take(&mut self.early).iter().for_each(|(key, value)| self.write(key, value, out));
            }
            "total" if raw.iter().all(u8::is_ascii_digit) => self.total = Some(raw.to_vec()),
            "link" => self.links(value, raw, out),
            "total" => self.altered = true,
            "issues" if !is_outcome(value) => self.altered = true,
            _ => self.write(key, raw, out),
        }
        Ok(())
    }

    /// `place` is the entry's in the input.
    #[inline]
    pub fn show_entry(&mut self, shown: Shown, place: Range<usize>, out: &mut Draft<'_>) {
        match shown {
            Shown::AsItIs => self.keep_entry(place, out),
            Shown::With(part, new) => {
                self.keep_entry(place.start..place.start + part.start, out);
                out.write(&new);
                out.keep(place.start + part.end..place.end);
            }
            Shown::Not => {}
        }
    }

    #[inline]
    fn keep_entry(&mut self, place: Range<usize>, out: &mut Draft<'_>) {
        if !out.keep_next(&place) {
            self.start_entry(out);
            out.keep(place);
        }
    }

    pub fn write_entry(&mut self, entry: &[u8], out: &mut Draft<'_>) {
        self.start_entry(out);
        out.write(entry);
    }

    fn start_entry(&mut self, out: &mut Draft<'_>) {
        if std::mem::replace(&mut self.in_entries, true) {
            out.write(b",");
        } else {
            self.write_key("entry", out);
            out.write(b"[");
        }
    }

    pub fn end_entries(&mut self, out: &mut Draft<'_>) {
        self.altered |= !self.in_entries;
        if std::mem::take(&mut self.in_entries) {
            out.write(b"]");
        }
    }

    pub fn close(&mut self, keep_total: bool, out: &mut Draft<'_>) -> Result<(), Fault> {
        if !self.is_bundle {
            return Err(Fault::Unexpected);
        }
        self.altered |= (self.total.is_some() && !keep_total) || self.site.rewrites_urls();
        if let Some(total) = self.total.take().filter(|_| keep_total) {
            self.write("total", &total, out);
        }
        out.write(b"}");
        Ok(())
    }

    fn links(&mut self, list: Json<'_>, raw: &[u8], out: &mut Draft<'_>) {
        let (mut kept, mut is_whole) = (Vec::new(), list.is_array());
        for link in list.items() {
            if self.admits_link(link) == Some(true) { kept.push(link) } else { is_whole = false }
        }
        self.altered |= kept.is_empty() || !is_whole;
        if kept.is_empty() {
            return;
        }
        if is_whole && !self.site.rewrites_urls() {
            return self.write("link", raw, out);
        }
        let public = |link: Json<'_>| published(link, "url", &self.site).unwrap_or_else(|| link.raw().to_vec());
        self.write("link", &json::array(kept.into_iter().map(public)), out);
    }

    /// `None` if the link is unclear.
    fn admits_link(&mut self, link: Json<'_>) -> Option<bool> {
        let [url, relation] = link.pick(["url", "relation"]).ok()?;
        let url = url?.text()?;
        let is_own = !self.site.names_other_tenant(&url);
        if let Some(relation) = relation
            && relation.text()? == "self"
        {
            self.self_links.push(url.into_owned());
        }
        Some(is_own)
    }

    fn write(&mut self, key: &'static str, value: &[u8], out: &mut Draft<'_>) {
        if self.is_bundle {
            self.write_key(key, out);
            out.write(value);
        } else {
            self.early.push((key, value.to_vec()));
        }
    }

    fn write_key(&mut self, key: &str, out: &mut Draft<'_>) {
        let before: &[u8] = if std::mem::replace(&mut self.opened, true) { b",\"" } else { b"{\"" };
        [before, key.as_bytes(), b"\":"].iter().for_each(|part| out.write(part));
    }
}

/// `object` with the URL under `key` made public, if that changes it. Every other byte stays.
pub(super) fn published(object: Json<'_>, key: &str, site: &Site) -> Option<Vec<u8>> {
    let url = object.get(key).ok()??;
    let public = site.publish(&url.text()?)?;
    Some(object.replacing(url, quote(&public).as_bytes()))
}
