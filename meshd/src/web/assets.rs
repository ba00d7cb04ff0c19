//! The pages' files, which are inside the binary.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

/// One file of a page.
pub struct Asset {
    name: &'static str,
    content: &'static str,
}

macro_rules! assets {
    ($($name:literal),*) => { &[$(Asset { name: $name, content: include_str!(concat!("assets/", $name)) }),*] };
}

const SHARED: &[Asset] = assets![
    "style.css",
    "icon.svg",
    "dom.js",
    "theme.js",
    "chat.js",
    "survey.html",
    "survey.js"
];
/// The first of each is the front page.
pub const GUESTS: &[Asset] = assets!["guest.html", "guest.js"];
pub const ORGANISERS: &[Asset] = assets![
    "organiser.html",
    "organiser.css",
    "organiser.js",
    "admin.js",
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

/// The markup of a chat room, which both pages have in place of [`CONVERSATION_PLACE`].
const CONVERSATION: &str = include_str!("assets/conversation.html");
const CONVERSATION_PLACE: &str = "<!-- conversation.html -->";

impl Asset {
    fn content_type(&self) -> &'static str {
        match self.name.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        }
    }

    fn body(&self) -> String {
        self.content.replace(CONVERSATION_PLACE, CONVERSATION)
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
        routes = routes.route(
            &path,
            get(move || async move { ([(CONTENT_TYPE, asset.content_type())], asset.body()) }),
        );
    }
    routes
}
