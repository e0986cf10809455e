//! Judges the entries of a search result or a history.

use std::borrow::Cow;
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use percent_encoding::percent_decode_str;

use super::Vouched;
use super::precedent::Precedent;
use super::shortcuts::Shortcuts;
use crate::fhir::definitions::ResourceType;
use crate::fhir::json::{Json, Unclear, quote};
use crate::fhir::outcome::is_outcome;
use crate::fhir::query::{CURSORS, Param, Query};
use crate::fhir::reference::{Reference, is_id};
use crate::fhir::text::cut;
use crate::scope::{Access, Candidate, Grant, Letters, Links, Purpose};

/// How many of a page's resources are remembered for a Provenance or Binary to refer to.
const MAX_VOUCHED: usize = 50_000;
/// How much of a page may wait for a target that comes later on it.
const MAX_DEFERRED_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Page {
    /// A match needs any of these. An include needs `r` or `s`.
    pub letters: Letters,
    /// The type that was searched, if it was one.
    pub kind: Option<ResourceType>,
    /// What a search of that type reaches here, which may be less than the grant.
    pub access: Option<Access>,
    /// The id of the only resource that may show.
    pub only: Option<String>,
    pub total: Total,
    /// Set if the page may hold a Provenance or Binary that is judged by what it refers to.
    pub vouched: Option<Vouched>,
}

#[derive(Clone)]
pub enum Total {
    Withhold,
    /// Kept unless a match is dropped, or a `self` link lacks one of these.
    Trust(Vec<Required>),
}

/// A part of the narrowing. Without a name, it stands in the path.
#[derive(Clone)]
pub struct Required {
    pub name: Option<String>,
    pub value: String,
}

impl Page {
    pub fn of(letters: Letters, kind: Option<ResourceType>, total: Total) -> Self {
        Self { letters, kind, access: None, only: None, total, vouched: None }
    }
}

pub(super) struct Judge {
    page: Page,
    grant: Rc<Grant>,
    /// An entry's `fullUrl` may need rewriting, or may name another tenant.
    reads_urls: bool,
    /// The start of a JSON string with the public base, once an entry has needed it.
    public_start: Option<Rc<[u8]>>,
    accesses: Vec<(ResourceType, Letters, Access)>,
    shortcuts: Shortcuts,
    deferred: Vec<Vec<u8>>,
    deferred_bytes: usize,
    match_dropped: bool,
    pub dropped: u64,
}

/// How an entry shows in its place on the page.
pub(super) enum Shown {
    AsItIs,
    /// With this part of it replaced.
    With(Range<usize>, Rc<[u8]>),
    Not,
}

enum Verdict {
    Keep,
    Drop {
        is_match: bool,
    },
    /// It refers to something that has not been seen.
    Later,
}

/// Answers from what is known, and notes a question that it could not answer.
pub(super) struct Known<'a> {
    vouched: Option<&'a Vouched>,
    missed: Cell<bool>,
}

impl<'a> Known<'a> {
    pub fn new(vouched: Option<&'a Vouched>) -> Self {
        Self { vouched, missed: Cell::new(false) }
    }
}

impl Links for Known<'_> {
    fn is_readable(&self, reference: Reference<'_>) -> bool {
        let found = self.vouched.is_some_and(|vouched| vouched.contains(&reference.address()));
        self.missed.set(self.missed.get() || (!found && self.vouched.is_some()));
        found
    }
}

impl Judge {
    pub fn new(page: Page, grant: &Rc<Grant>) -> Self {
        let searched = |letter| Some((page.kind?, letter, page.access.clone()?));
        Self {
            accesses: page.letters.each().filter_map(searched).collect(),
            page,
            grant: Rc::clone(grant),
            reads_urls: grant.site.rewrites_urls() || grant.site.tenant.is_some(),
            public_start: None,
            shortcuts: Shortcuts::default(),
            deferred: Vec::new(),
            deferred_bytes: 0,
            match_dropped: false,
            dropped: 0,
        }
    }

    /// The length of the entry with which `bytes` starts and how it shows, if it needs no scanning.
    #[inline]
    pub fn unscanned_entry(&mut self, bytes: &[u8]) -> Option<(usize, Shown)> {
        let (length, kind) = self.shortcuts.unscanned(bytes)?;
        Some((length, self.admit(Json::moulded(bytes), Some(kind))))
    }

    /// The entry is the first `length` bytes of `input`.
    #[inline(never)]
    pub fn entry(&mut self, entry: Json<'_>, input: &[u8], length: usize) -> Shown {
        let raw = input.get(..length).unwrap_or_default();
        if let Some(kind) = self.shortcuts.scanned(entry, input, length) {
            return self.admit(entry, Some(kind));
        }
        match self.verdict(entry).unwrap_or(Verdict::Drop { is_match: true }) {
            Verdict::Keep => return self.admit(entry, None),
            Verdict::Later if self.deferred_bytes.saturating_add(raw.len()) <= MAX_DEFERRED_BYTES => {
                self.deferred_bytes += raw.len();
                self.deferred.push(raw.to_vec());
            }
            Verdict::Later => self.count_drop(self.is_match(entry)),
            Verdict::Drop { is_match } => self.count_drop(is_match),
        }
        Shown::Not
    }

    /// Gives the entries that waited for later ones.
    pub fn end(&mut self, emit: &mut dyn FnMut(&[u8])) {
        self.deferred_bytes = usize::MAX;
        for mut raw in std::mem::take(&mut self.deferred) {
            match Json::parse(&raw).map_or(Shown::Not, |entry| self.entry(entry, &raw, raw.len())) {
                Shown::AsItIs => emit(&raw),
                Shown::With(part, new) => {
                    raw.splice(part, new.iter().copied());
                    emit(&raw);
                }
                Shown::Not => {}
            }
        }
    }

    pub fn held(&self) -> usize {
        self.shortcuts.held() + self.deferred.iter().map(Vec::len).sum::<usize>()
    }

    /// `likeness` is the type of an entry that a shortcut has admitted, and of which no more has been read.
    #[inline(always)]
    fn admit(&mut self, entry: Json<'_>, likeness: Option<ResourceType>) -> Shown {
        if self.reads_urls || self.page.vouched.is_some() { self.read_names(entry, likeness) } else { Shown::AsItIs }
    }

    #[inline(never)]
    fn read_names(&mut self, entry: Json<'_>, likeness: Option<ResourceType>) -> Shown {
        let full_url = self.reads_urls.then(|| entry.first("fullUrl")).flatten();
        if let Some(kind) = likeness {
            if self.is_foreign(full_url) {
                self.count_drop(true);
                return Shown::Not;
            }
            self.vouch(kind, || entry.first("resource")?.first("id")?.text());
        }
        full_url.and_then(|url| self.published(url)).unwrap_or(Shown::AsItIs)
    }

    fn published(&mut self, url: Json<'_>) -> Option<Shown> {
        let site = &self.grant.site;
        let text = match url.text()? {
            Cow::Borrowed(plain) => plain,
            Cow::Owned(unescaped) => {
                return Some(Shown::With(url.span(), quote(&site.publish(&unescaped)?).as_bytes().into()));
            }
        };
        // The opening quote and the server's own base.
        let replaced = 1 + text.len() - site.after_upstream(text)?.len();
        if self.public_start.is_none() {
            self.public_start = Some(quote(site.public_url.as_ref()?).strip_suffix('"')?.as_bytes().into());
        }
        Some(Shown::With(url.start()..url.start() + replaced, self.public_start.clone()?))
    }

    fn is_foreign(&self, full_url: Option<Json<'_>>) -> bool {
        let site = &self.grant.site;
        site.tenant.is_some() && full_url.and_then(Json::text).is_some_and(|url| site.names_other_tenant(&url))
    }

    fn vouch<'a>(&mut self, kind: ResourceType, id: impl FnOnce() -> Option<Cow<'a, str>>) {
        if let Some(vouched) = self.page.vouched.as_mut().filter(|vouched| vouched.len() < MAX_VOUCHED) {
            vouched.extend(id().filter(|id| is_id(id)).map(|id| [kind.name(), "/", &id].concat()));
        }
    }

    pub fn keeps_total(&self, self_links: &[String]) -> bool {
        match &self.page.total {
            Total::Trust(required) if !self.match_dropped => self_links.iter().all(|link| honours(link, required)),
            _ => false,
        }
    }

    fn count_drop(&mut self, is_match: bool) {
        self.dropped += 1;
        self.match_dropped |= is_match;
    }

    fn is_match(&self, entry: Json<'_>) -> bool {
        !entry.get("search").is_ok_and(is_include)
    }

    fn verdict(&mut self, entry: Json<'_>) -> Result<Verdict, Unclear> {
        let [resource, search, response, full_url] = entry.pick(["resource", "search", "response", "fullUrl"])?;
        let outcome = response.map(|response| response.get("outcome")).transpose()?.flatten();
        if self.is_foreign(full_url) || outcome.is_some_and(|outcome| !is_outcome(outcome)) {
            return Err(Unclear);
        }
        let Some(json) = resource else {
            return self.verdict_on_deletion(entry);
        };
        let (kind, id) = Candidate::identify(json, self.grant.definitions()).ok_or(Unclear)?;
        if kind.is("OperationOutcome") {
            return Ok(Verdict::Keep);
        }
        if self.page.only.is_some() && (self.page.kind, self.page.only.as_deref()) != (Some(kind), id.as_deref()) {
            return Err(Unclear);
        }
        let candidate = Candidate { json, id: id.as_deref() };
        let (mut admitted, mut missed) = self.admits(kind, candidate, self.page.letters);
        let is_match =
            admitted || !(is_include(search) || (search.is_none() && self.page.kind.is_some_and(|own| own != kind)));
        if admitted && self.page.only.is_none() && self.page.letters.has(Letters::S) {
            let access = self.access(kind, Letters::S);
            self.shortcuts.set_precedent(|| Precedent::of(json, kind, &access, &self.grant));
        }
        if !is_match {
            (admitted, missed) = self.admits(kind, candidate, Letters::RS);
        }
        if admitted {
            self.vouch(kind, || id);
        }
        Ok(match (admitted, missed) {
            (true, _) => Verdict::Keep,
            (false, true) => Verdict::Later,
            (false, false) => Verdict::Drop { is_match },
        })
    }

    /// A history's entry for a deletion has no resource, so only its address can be judged.
    fn verdict_on_deletion(&mut self, entry: Json<'_>) -> Result<Verdict, Unclear> {
        let url = entry.get("request")?.ok_or(Unclear)?.text_of("url")?.ok_or(Unclear)?;
        let target = Reference::parse(&url).ok_or(Unclear)?;
        let kind = self.grant.definitions().resource(target.kind).ok_or(Unclear)?;
        let shows = match &self.page.only {
            Some(id) => self.page.kind == Some(kind) && id == target.id,
            None => self.page.letters.each().any(|letter| self.access(kind, letter).is_whole()),
        };
        Ok(if shows { Verdict::Keep } else { Verdict::Drop { is_match: true } })
    }

    /// Whether any of the letters admits it, and whether a later entry could change that.
    fn admits(&mut self, kind: ResourceType, candidate: Candidate<'_>, letters: Letters) -> (bool, bool) {
        let mut missed = false;
        let admitted = letters.each().any(|letter| {
            let access = self.access(kind, letter);
            let known = Known::new(self.page.vouched.as_ref());
            let admitted = access.admits(&self.grant, candidate, Purpose::Read, &known);
            missed |= known.missed.get();
            admitted
        });
        (admitted, missed)
    }

    fn access(&mut self, kind: ResourceType, letter: Letters) -> Access {
        if let Some((.., access)) = self.accesses.iter().find(|(known, own, _)| (*known, *own) == (kind, letter)) {
            return access.clone();
        }
        let access = self.grant.access(kind, letter);
        self.accesses.push((kind, letter, access.clone()));
        access
    }
}

fn is_include(search: Option<Json<'_>>) -> bool {
    search.is_some_and(|search| search.text_of("mode").is_ok_and(|mode| mode.as_deref() == Some("include")))
}

/// Whether a `self` link leaves room to believe that the server applied the narrowing.
fn honours(link: &str, required: &[Required]) -> bool {
    let Ok(query) = Query::parse(cut(link, b'?').1) else {
        return required.is_empty();
    };
    // Servers echo `Patient/a` as `a`, and the other way round.
    let tails = |value: &str| {
        let mut tails: Vec<_> =
            value.split(',').map(|each| each.rsplit('/').next().unwrap_or(each).to_owned()).collect();
        tails.sort_unstable();
        tails
    };
    let is_echo = |param: &Param<'_>, name: &str, value: &str| {
        param.name.strip_suffix(":Patient").unwrap_or(&param.name) == name
            && (param.value == value || tails(&param.value) == tails(value))
    };
    required.iter().all(|Required { name, value }| match name {
        Some(name) => query.iter().any(|param| is_echo(param, name, value)),
        None => percent_decode_str(link).decode_utf8_lossy().contains(value),
    }) || query.has_any(CURSORS)
}
