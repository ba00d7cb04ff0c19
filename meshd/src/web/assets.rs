//! The pages' files, which are inside the binary.

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use data_encoding::HEXLOWER;

/// One file of a page.
pub struct Asset {
    name: &'static str,
    content: &'static str,
}

macro_rules! assets {
    ($($name:literal),*) => { &[$(Asset { name: $name, content: include_str!(concat!("assets/", $name)) }),*] };
}

/// Each page has this script in place of the tag that names it.
pub const RETRY: &str = include_str!("assets/retry.js");
const RETRY_TAG: &str = r#"<script src="/retry.js"></script>"#;

const SHARED: &[Asset] = assets![
    "style.css",
    "icon.svg",
    "dom.js",
    "token.js",
    "urgent.js",
    "theme.js",
    "alarm.js",
    "picture.js",
    "chat/alerts.js",
    "chat/announcements.js",
    "chat/attach.js",
    "chat/back.js",
    "chat/attachment.js",
    "chat/blobs.js",
    "chat/chat.css",
    "chat/composer.js",
    "chat/conversation.js",
    "chat/crew.js",
    "chat/dialogs.js",
    "chat/log.js",
    "chat/main.js",
    "chat/members.js",
    "chat/message.js",
    "chat/outbox.js",
    "chat/parts.js",
    "chat/photo.js",
    "chat/rooms.js",
    "chat/session.js",
    "chat/state.js",
    "chat/texts.js",
    "chat/texts.json",
    "chat/transfer.js",
    "chat/unread.js",
    "survey.html",
    "survey.js"
];
/// The first of each is the front page.
pub const GUESTS: &[Asset] = assets!["chat.html"];
pub const ORGANISERS: &[Asset] = assets![
    "organiser.html",
    "chat.html",
    "organiser.css",
    "organiser.js",
    "admin.js",
    "devices.js",
    "map.js",
    "hosts.js",
    "labels.js",
    "layout.js",
    "placing.js",
    "positions.js",
    "status.js",
    "timeline.js",
    "traffic.js",
    "words.js",
    "sheet.html",
    "sheet.js"
];

/// An asset as it is sent.
#[derive(Clone)]
struct Prepared {
    content: Bytes,
    content_type: &'static str,
    tag: String,
}

impl Prepared {
    /// A browser keeps the file, and asks each time whether it still holds.
    fn serve(self, request: &HeaderMap) -> Response {
        let headers = [(ETAG, self.tag.as_str()), (CACHE_CONTROL, "no-cache")];
        if request
            .get(IF_NONE_MATCH)
            .is_some_and(|kept| *kept == self.tag)
        {
            return (StatusCode::NOT_MODIFIED, headers).into_response();
        }
        (headers, [(CONTENT_TYPE, self.content_type)], self.content).into_response()
    }
}

impl Asset {
    fn prepare(&self) -> Prepared {
        let content = if self.name.ends_with(".html") {
            Bytes::from(
                self.content
                    .replace(RETRY_TAG, &format!("<script>{RETRY}</script>")),
            )
        } else {
            Bytes::from(self.content)
        };
        let hash = meshcore::hash::<8>("meshd asset", &[&content]);
        Prepared {
            content,
            content_type: self.content_type(),
            tag: format!("\"{}\"", HEXLOWER.encode(&hash)),
        }
    }

    fn content_type(&self) -> &'static str {
        match self.name.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("json") => "application/json",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        }
    }
}

/// Serves each of `assets` and the shared files under its name, and the first of `assets` at the
/// root too.
pub fn routes<S: Clone + Send + Sync + 'static>(assets: &'static [Asset]) -> Router<S> {
    let named = SHARED
        .iter()
        .chain(assets)
        .map(|asset| (format!("/{}", asset.name), asset));
    let mut routes = Router::new();
    for (path, asset) in named.chain([("/".to_owned(), &assets[0])]) {
        let prepared = asset.prepare();
        routes = routes.route(
            &path,
            get(move |request: HeaderMap| async move { prepared.serve(&request) }),
        );
    }
    routes
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    fn placeholders(text: &Value) -> BTreeSet<&str> {
        let parts = text.as_str().unwrap().split('{').skip(1);
        parts.map(|part| part.split('}').next().unwrap()).collect()
    }

    #[test]
    fn a_file_is_sent_again_only_if_it_has_changed() {
        let first = SHARED[0].prepare().serve(&HeaderMap::new());
        let kept = HeaderMap::from_iter([(IF_NONE_MATCH, first.headers()[ETAG].clone())]);
        assert_eq!(
            SHARED[0].prepare().serve(&kept).status(),
            StatusCode::NOT_MODIFIED
        );
        assert_eq!(SHARED[1].prepare().serve(&kept).status(), StatusCode::OK);
    }

    #[test]
    fn every_language_has_every_text_that_the_chat_page_uses() {
        let table: Value = serde_json::from_str(include_str!("assets/chat/texts.json")).unwrap();
        let texts = table["texts"].as_object().unwrap();
        for (key, row) in texts {
            for language in table["languages"].as_object().unwrap().keys() {
                assert!(row[language].is_string(), "{key} has no {language}");
                assert_eq!(
                    placeholders(&row[language]),
                    placeholders(&row["en"]),
                    "{key}"
                );
            }
        }
        for asset in SHARED.iter().chain(GUESTS) {
            for start in [
                "say(\"",
                "choice(\"",
                "data-text=\"",
                "data-label=\"",
                "data-hint=\"",
            ] {
                for used in asset.content.split(start).skip(1) {
                    let key = used.split('"').next().unwrap();
                    assert!(texts.contains_key(key), "{} uses {key}", asset.name);
                }
            }
        }
    }
}
