//! What keeps other sites' pages out: checks on a request's Host and Origin, and the headers of
//! every answer.

use std::net::SocketAddr;
use std::sync::LazyLock;

use axum::Json;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use data_encoding::BASE64;
use ring::digest::{SHA256, digest};

static POLICY: LazyLock<HeaderValue> = LazyLock::new(|| {
    let retry = BASE64.encode(digest(&SHA256, super::assets::RETRY.as_bytes()).as_ref());
    let policy = format!(
        "default-src 'none'; script-src 'self' 'sha256-{retry}'; style-src 'self'; img-src 'self' blob:; \
        media-src blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
        require-trusted-types-for 'script'; trusted-types 'none'"
    );
    policy.try_into().expect("it is ASCII")
});

/// An answer that is not a success, with a reason that the page shows.
pub struct Refusal {
    pub status: StatusCode,
    pub reason: String,
    /// The key of the reason in the chat page's table of texts, if it is there.
    pub code: Option<&'static str>,
}

pub type Answer<T> = Result<Json<T>, Refusal>;

impl Refusal {
    /// A refusal with this status.
    pub fn new(status: StatusCode, reason: String) -> Self {
        Self {
            status,
            reason,
            code: None,
        }
    }

    /// A refusal that the chat page words in its reader's language.
    pub fn coded(status: StatusCode, code: &'static str, reason: &str) -> Self {
        let code = Some(code);
        Self {
            code,
            ..Self::new(status, reason.to_owned())
        }
    }
    pub fn forbidden(why: &str) -> Self {
        Self::new(StatusCode::FORBIDDEN, why.to_owned())
    }
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, format!("{error:#}"))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (
            self.status,
            Json(serde_json::json!({ "error": self.reason, "code": self.code })),
        )
            .into_response()
    }
}

pub fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers
        .get(name)
        .map(|value| value.to_str().unwrap_or_default())
}

/// An address as a browser writes it in Host.
pub fn authority(address: SocketAddr) -> String {
    let whole = address.to_string();
    whole.strip_suffix(":80").unwrap_or(&whole).to_owned()
}

/// Whether Host names the address that the request came to, or one of `names`. This stops DNS
/// rebinding, in which a stranger points a name of theirs here. Any port passes, since a tunnel
/// changes it.
pub fn is_our_host(headers: &HeaderMap, local: SocketAddr, names: &[&str]) -> bool {
    let Some(host) = text(headers, header::HOST)
        .and_then(|host| host.parse::<axum::http::uri::Authority>().ok())
    else {
        return false;
    };
    let name = host.host().trim_matches(['[', ']']);
    !host.as_str().contains('@')
        && (name.parse() == Ok(local.ip())
            || names.iter().any(|ours| ours.eq_ignore_ascii_case(name)))
}

/// Fails if another site's page made the request. A link from one may still be followed.
pub fn check_origin(headers: &HeaderMap) -> Result<(), Refusal> {
    let fetch = |name| text(headers, HeaderName::from_static(name));
    let has_foreign_origin = text(headers, header::ORIGIN)
        .is_some_and(|origin| origin.strip_prefix("http://") != text(headers, header::HOST));
    let is_from_other_site = matches!(fetch("sec-fetch-site"), Some("cross-site" | "same-site"));
    let follows_link = fetch("sec-fetch-dest") == Some("document");
    let is_foreign = has_foreign_origin || (is_from_other_site && !follows_link);
    if is_foreign {
        Err(Refusal::forbidden(
            "the request comes from another site's page",
        ))
    } else {
        Ok(())
    }
}

/// Adds the headers of every answer, apart from any that this one has made stricter.
pub fn harden(response: impl IntoResponse) -> Response {
    let mut response = response.into_response();
    (response
        .headers_mut()
        .entry(header::CONTENT_SECURITY_POLICY))
    .or_insert(POLICY.clone());
    for (name, value) in [
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        pairs
            .iter()
            .map(|&(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
            .collect()
    }

    #[test]
    fn only_our_own_address_or_names_pass_as_host() {
        let passes = |host| {
            is_our_host(
                &headers(&[("host", host)]),
                "[::1]:80".parse().unwrap(),
                &["localhost"],
            )
        };
        assert!(
            ["[::1]", "[0::1]:9", "LocalHost:8080"]
                .into_iter()
                .all(passes)
        );
        assert!(
            ![
                "",
                "[::2]",
                "localhost.example.org",
                "example.org@localhost",
                "127.0.0.1"
            ]
            .into_iter()
            .any(passes)
        );
        assert!(!is_our_host(
            &headers(&[]),
            "[::1]:80".parse().unwrap(),
            &[]
        ));
    }

    #[test]
    fn only_our_own_origin_passes() {
        let passes =
            |origin| check_origin(&headers(&[("host", "localhost:1"), ("origin", origin)])).is_ok();
        assert!(passes("http://localhost:1"));
        assert!(
            ![
                "null",
                "http://localhost:2",
                "https://localhost:1",
                "http://localhost:1.example.org"
            ]
            .into_iter()
            .any(passes)
        );
        assert!(
            check_origin(&headers(&[
                ("sec-fetch-site", "cross-site"),
                ("sec-fetch-dest", "image")
            ]))
            .is_err()
        );
    }
}
