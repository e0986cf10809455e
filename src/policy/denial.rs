//! Every way in which a request is refused, and how each looks to the client and the operator.

use crate::fhir::interaction::Unclassified;
use crate::fhir::outcome::{self, excerpt};
use crate::fhir::query::{MAX_PARAMETERS, QueryError};
use crate::screen::Fault;
use crate::token::Rejection;

#[derive(Clone, Debug, PartialEq)]
pub struct Denial {
    pub reason: Reason,
    /// What is wrong, and what would mend it.
    pub text: String,
    /// A scope that would do.
    pub scope: Option<String>,
}

/// Declares each reason once: its name in logs and metrics, status, `issue.code` and OAuth error.
macro_rules! reasons {
    ($($variant:ident: $name:literal, $status:literal, $code:literal, $error:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum Reason { $($variant),* }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            fn row(self) -> (&'static str, u16, &'static str, Option<&'static str>) {
                match self { $(Self::$variant => ($name, $status, $code, $error)),* }
            }
        }
    };
}

reasons! {
    NoToken: "no_token", 401, "login", None;
    InvalidToken: "invalid_token", 401, "login", Some("invalid_token");
    ExpiredToken: "expired_token", 401, "expired", Some("invalid_token");
    InsufficientScope: "insufficient_scope", 403, "forbidden", Some("insufficient_scope");
    Outside: "outside_grant", 403, "forbidden", Some("access_denied");
    Hidden: "hidden", 404, "not-found", None;
    OtherTenant: "other_tenant", 403, "forbidden", Some("access_denied");
    Rule: "rule", 403, "forbidden", Some("access_denied");
    Unsupported: "unsupported", 403, "forbidden", Some("access_denied");
    Malformed: "malformed", 400, "invalid", None;
    NotAcceptable: "not_acceptable", 406, "not-supported", None;
    Conflict: "conflict", 412, "conflict", None;
    TooLarge: "too_large", 413, "too-long", None;
    UrlTooLong: "url_too_long", 414, "too-long", None;
    MediaType: "media_type", 415, "not-supported", None;
    BadAnswer: "bad_answer", 502, "exception", None;
    IssuerUnavailable: "issuer_unavailable", 503, "transient", None;
    PreReadFailed: "pre_read_failed", 503, "transient", None;
    Overloaded: "overloaded", 503, "transient", None;
    Loop: "pre_read_loop", 503, "transient", None;
}

impl Reason {
    #[cold]
    #[inline(never)]
    pub fn because(self, text: impl Into<String>) -> Denial {
        Denial { reason: self, text: text.into(), scope: None }
    }

    pub fn name(self) -> &'static str {
        self.row().0
    }

    pub fn status(self) -> u16 {
        self.row().1
    }
}

impl Denial {
    /// How one filter tells another that a pre-read has looped. The client gets the reason's own status.
    pub const LOOP_STATUS: u16 = 508;

    pub fn outcome(&self) -> String {
        outcome::error(self.reason.row().2, &self.text)
    }

    /// The value of `WWW-Authenticate`.
    pub fn challenge(&self) -> Option<String> {
        let Some(error) = self.reason.row().3 else {
            return (self.reason == Reason::NoToken).then(|| r#"Bearer realm="fhir""#.to_owned());
        };
        // RFC 6750 allows no quote, backslash or byte outside ASCII here.
        let plain = |text: &str| -> String {
            text.chars()
                .take(400)
                .map(|each| if matches!(each, ' ' | '!' | '#'..='[' | ']'..='~') { each } else { '?' })
                .collect()
        };
        let scope = self.scope.as_deref().map(|scope| format!(r#", scope="{}""#, plain(scope))).unwrap_or_default();
        Some(format!(r#"Bearer realm="fhir", error="{error}"{scope}, error_description="{}""#, plain(&self.text)))
    }

    /// The one reply for a resource that is foreign, missing or deleted.
    #[cold]
    pub fn outside(hide: bool) -> Self {
        if hide {
            return Reason::Hidden.because("No such resource is within the token's reach. Check the id.");
        }
        Reason::Outside.because(
            "The resource does not exist, or lies outside the token's patient or \
             its scopes' constraints. Check the id.",
        )
    }

    #[cold]
    pub fn for_answer(fault: Fault, hide: bool) -> Self {
        Reason::BadAnswer.because(match fault {
            Fault::Outside => return Self::outside(hide),
            Fault::NotJson => {
                "The FHIR server's answer must be inspected, but is not plain UTF-8 \
                 JSON. The server must honour Accept."
            }
            Fault::Broken => "The FHIR server's answer must be inspected, but its JSON is broken or cut off.",
            Fault::Unexpected => {
                "The FHIR server's answer must be inspected, but is not of the \
                 kind that the request asks for."
            }
            Fault::TooLarge => {
                "A resource in the FHIR server's answer is too large to \
                 inspect (limits.resource_bytes)."
            }
        })
    }

    #[cold]
    pub(super) fn ambiguous_url(path: &str) -> Self {
        Reason::Malformed.because(format!(
            "The URL {} can be read in two ways. Remove `#`, `;`, `\\`, encoded separators, and empty or dot segments.",
            excerpt(path)
        ))
    }

    pub fn looped() -> Self {
        Reason::Loop.because(
            "A pre-read loops back into the filter. Set fhir.cluster to a cluster \
             that reaches the FHIR server directly.",
        )
    }

    /// Stands for a verdict that waits on a lookup.
    pub(super) fn pending() -> Self {
        Reason::PreReadFailed.because("The stored resource has not been read yet.")
    }
}

impl From<QueryError> for Denial {
    #[cold]
    fn from(error: QueryError) -> Self {
        match error {
            QueryError::BadEscape => {
                Reason::Malformed.because("The query has a `%` without two hex digits after it. Write it as %25.")
            }
            QueryError::Fragment => Reason::Malformed.because("The query has a raw `#`. Write it as %23."),
            QueryError::BadName(name) => {
                Reason::Malformed.because(format!("{} is not a parameter's name. Correct it.", excerpt(&name)))
            }
            QueryError::TooMany => {
                Reason::UrlTooLong.because(format!("The query has more than {MAX_PARAMETERS} parameters. Split it."))
            }
        }
    }
}

impl From<Unclassified<'_>> for Denial {
    #[cold]
    fn from(error: Unclassified<'_>) -> Self {
        match error {
            Unclassified::UnknownType(name) => Reason::Malformed.because(format!(
                "{} is not a resource type of this FHIR version. Check its spelling and case.",
                excerpt(name)
            )),
            Unclassified::BadId(id) => Reason::Malformed.because(format!(
                "{} is not an id. Use up to 255 letters, digits, `-`, `.` and `_`, with no `_` first.",
                excerpt(id)
            )),
            Unclassified::NoSuchInteraction => {
                Reason::Unsupported.because("This method and path are no FHIR interaction. Check both.")
            }
        }
    }
}

impl From<Rejection> for Denial {
    fn from(rejection: Rejection) -> Self {
        if rejection == Rejection::Expired { Reason::ExpiredToken } else { Reason::InvalidToken }
            .because(rejection.advice())
    }
}
