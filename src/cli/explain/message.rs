//! The HTTP request that the options describe.

use std::rc::Rc;

use super::Options;
use crate::cli::{Failure, input};
use crate::fhir::interaction::Method;
use crate::fhir::media::FHIR_JSON;
use crate::fhir::site::{Layout, authority, split_origin};
use crate::policy::{Body, Headers, Request};

pub struct Message {
    pub method: String,
    pub target: String,
    pub body: Option<Vec<u8>>,
    headers: Vec<(String, String)>,
    layout: Rc<Layout>,
}

impl Message {
    pub fn new(options: &Options, layout: &Rc<Layout>) -> Result<Self, Failure> {
        let method = options.method.to_ascii_uppercase();
        if method.is_empty() || !method.bytes().all(|byte| byte.is_ascii_uppercase()) {
            return Err("the method comes before the path, as in GET /fhir/Patient/1".into());
        }
        let mut headers = options.header.iter().map(|line| header(line)).collect::<Result<Vec<_>, _>>()?;
        let target = match split_origin(&options.target) {
            Some((origin, rest)) => {
                headers.retain(|(name, _)| name != ":authority");
                headers.push((":authority".into(), authority(origin).into()));
                if rest.starts_with('/') { rest.to_owned() } else { format!("/{rest}") }
            }
            None if options.target.starts_with('/') => options.target.clone(),
            None if layout.has_tenants() => return Err("give the whole path, as it names the tenant".into()),
            None => format!("{}/{}", layout.site(None).base_path, options.target),
        };
        let body = options.body.as_deref().map(input::read).transpose()?;
        let mut message = Self { method, target, body, headers, layout: Rc::clone(layout) };
        if message.has_body() && !message.headers.iter().any(|(name, _)| name == "content-type") {
            message.headers.push(("content-type".into(), message.usual_content_type().into()));
        }
        Ok(message)
    }

    /// The request as it is when its headers arrive.
    pub fn head(&self) -> Request<'_> {
        let headers = Headers::read(self.headers.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())));
        let body = if self.has_body() { Body::Pending } else { Body::Absent };
        Request::new(&self.layout, &self.method, &self.target, headers, body)
    }

    fn has_body(&self) -> bool {
        let is_usual = matches!(Method::parse(&self.method), Method::Post | Method::Put | Method::Patch);
        self.body.as_ref().map_or(is_usual, |body| !body.is_empty())
    }

    fn usual_content_type(&self) -> &'static str {
        let is_object = self.body.as_ref().is_some_and(|body| body.trim_ascii_start().starts_with(b"{"));
        match self.head() {
            head if head.path.trim_end_matches('/').ends_with("/_search") => "application/x-www-form-urlencoded",
            head if head.method == Method::Patch && !is_object => "application/json-patch+json",
            _ => FHIR_JSON,
        }
    }
}

fn header(line: &str) -> Result<(String, String), Failure> {
    let (name, value) = line.split_once(':').ok_or("--header must be 'NAME: VALUE'")?;
    match name.trim().to_ascii_lowercase().as_str() {
        "authorization" => Err("give the token with --token, not as a header".into()),
        "host" => Ok((":authority".into(), value.trim().into())),
        name => Ok((name.into(), value.trim().into())),
    }
}
