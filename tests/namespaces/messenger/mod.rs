//! The chat page in a real browser: a guest's phone at the gate, and the crew at the office.

mod announcements;
mod comforts;
mod once;
mod rooms;
mod unread;

use meshd_tests::{Browser, Lab, secs, wait_until};
use rustix::process::Signal;
use serde_json::json;

use crate::guests::{PAGE, SETTINGS, await_page, plug_phone, start};

/// A large, grainy JPEG with an Exif segment that stands for its location.
const PHOTO: &str = "(async () => {
    const canvas = new OffscreenCanvas(3000, 2000), pen = canvas.getContext('2d');
    const paint = (colour, ...box) => { pen.fillStyle = colour; pen.fillRect(...box); };
    paint('skyblue', 0, 0, 3000, 1100); paint('olivedrab', 0, 1100, 3000, 900); paint('crimson', 1100, 600, 900, 700);
    for (let n = 0; n < 40000; n++) paint(`hsl(${n % 360} 60% 50% / .4)`, n * 7919 % 3000, n * n % 1999, 9, 9);
    const jpeg = await canvas.convertToBlob({ type: 'image/jpeg', quality: 0.95 });
    const exif = new Uint8Array([0xff, 0xe1, 0, 20, ...new TextEncoder().encode('Exif\\0\\0GPSLatitude!')]);
    return new File([jpeg.slice(0, 2), exif, jpeg.slice(2)], 'tent.jpeg', { type: 'image/jpeg' });
})()";
const PAGE_AS_PHOTO: &str =
    "new File(['<html><script>alert(1)</script>'], 'cat.png', { type: 'text/html' })";

fn field(gate: &[&str]) -> Lab {
    let mut lab = Lab::new("office-bar-gate phone");
    plug_phone(&lab, "gate", "phone");
    start(&mut lab, &["office", "bar", "gate"], &["gate"]);
    if !gate.is_empty() {
        lab.launch_with("gate", &["--interface", "air0"], &[SETTINGS, gate].concat());
    }
    await_page(&lab, "phone");
    lab
}

fn phone(lab: &Lab) -> Browser {
    let mut phone = Browser::open(lab, "phone", "http://192.168.76.1/");
    phone.set_screen(360, 740, false);
    phone
}

fn office(lab: &Lab, room: &str) -> Browser {
    let mut office = Browser::open(lab, "office", lab.meshd("office", &["chat", "web"]).trim());
    office.tap(&format!("[data-room={room}]"));
    office
}

/// A crew member's page at a phone's size, in `general`.
fn crew(lab: &Lab, host: &str) -> Browser {
    let mut page = Browser::open(lab, host, lab.meshd(host, &["chat", "web"]).trim());
    page.set_screen(360, 740, false);
    page.await_text("#room-title", "general", secs(30));
    page
}

/// Goes from one room to another on a phone.
fn go_to(page: &mut Browser, room: &str) {
    page.tap("#back");
    page.tap(&format!("[data-room^='{room}']"));
}

/// Has the page believe that it is hidden, or not.
fn hide(page: &mut Browser, is_hidden: bool) {
    page.eval(&format!(
        "Object.defineProperty(document, 'hidden', {{ value: {is_hidden}, configurable: true }});
        document.dispatchEvent(new Event('visibilitychange'))"
    ));
}

fn say(lab: &Lab, host: &str, room: &str, text: &str) {
    lab.meshd(host, &["chat", "send", room, text]);
}

/// The selector of the message in `room` that has `words`, once the office has it.
fn message(lab: &Lab, words: &str) -> String {
    let id = meshd_tests::wait_for("the office has it", secs(30), || {
        lab.column("office", &format!("chat search {words}"), "id")
            .pop()
    });
    format!("[data-id='{id}']")
}

fn act(page: &mut Browser, message: &str, action: &str) {
    page.tap(&format!("{message} [data-actions]"));
    page.tap(&format!(".do-{action}"));
    page.await_true("!dialog.open", secs(20));
}

#[test]
fn a_guest_is_told_how_far_a_message_has_got_and_the_office_moderates_across_a_partition() {
    let lab = field(&[]);
    let phone = &mut phone(&lab);
    phone.enter("#nickname", "Organiser");
    phone.await_text("#welcome-trouble", "staff", secs(10));
    phone.eval("nickname.value = ''");
    phone.enter("#nickname", "Kim");
    let office = &mut office(&lab, "lost");

    talk(&lab, phone, office);
    lose_the_wifi(&lab, phone);

    lab.cut("bar-gate");
    phone.enter("#text", "medic needed at gate");
    phone.await_text(".message.mine", "On this host only", secs(10));
    phone.await_text("#link-trouble", "cut off", secs(40));
    phone.review_phone("chat-cut-off");
    assert_eq!(
        lab.column("gate", "chat log lost --last 1", "delivery"),
        ["this_host"]
    );
    act(office, &message(&lab, "dog"), "remove");
    office.tap("#open-menu");
    office.tap(".do-announce");
    office.tap("#is-urgent");
    office.enter("#announcement", "Storm coming. Go to the <b>barn</b>.");
    office.tap("dialog .main");
    office.await_text("#pinned", "Storm", secs(10));
    office.await_text(".lack", "gate", secs(30));
    office.tap("#close-dialog");
    office.await_true("!dialog.open", secs(20));

    let tones = phone.eval("tones");
    lab.connect("bar-gate");
    office.await_text(".message", "medic needed", secs(60));
    phone.await_text("#pinned", "Go to the <b>barn</b>", secs(60));
    phone.await_true(
        "!document.querySelector('.this_host, #link-trouble div')",
        secs(30),
    );
    phone.await_true("!log.textContent.includes('my dog')", secs(10));
    phone.await_true(
        &format!("tones > {tones} && document.title.includes('Urgent')"),
        secs(5),
    );
    phone.review_phone("chat-urgent");
    phone.tap("#pinned button");
    phone.await_true("!document.title.includes('Urgent')", secs(5));

    mute_while_away(&lab, phone, office);
    assert!(phone.dialogs.is_empty() && phone.texts("#log i, #pinned b").is_empty());

    let german = json!({ "userAgent": "phone", "acceptLanguage": "ja,de-AT,en" });
    phone.call("Emulation.setUserAgentOverride", german);
    phone.reload();
    phone.await_text(".state", "Auf anderen Stationen", secs(10));
    phone.tap("#open-menu");
    phone.await_text("dialog", "Sprachmodell", secs(5));
    phone.review("chat-german");
}

/// Unread marks, mentions, replies, right-to-left text, search and drafts.
fn talk(lab: &Lab, phone: &mut Browser, office: &mut Browser) {
    phone.await_text("#room-title", "guests", secs(10));
    lab.chat_fill("office", "lost", 3);
    office.enter("#text", "@kim welcome");
    phone.await_text("#elsewhere.alert", "4", secs(30));
    phone.await_true("tones > 0 && document.title.startsWith('(@ 4)')", secs(5));
    phone.tap("#back");
    phone.review_phone("chat-rooms");
    phone.tap("[data-room=lost]");
    phone.await_text(".divider.unread", "Unread", secs(10));
    phone.await_true("!document.title.startsWith('(')", secs(5));

    phone.enter("#text", "Has anyone seen <i>my dog</i>?");
    phone.await_text(".message.mine", "With other hosts", secs(20));
    act(office, &message(lab, "dog"), "reply");
    let hebrew = "\u{5d4}\u{5db}\u{5dc}\u{5d1} \u{5db}\u{5d0}\u{5df}!\u{200f}";
    office.enter("#text", &format!("{hebrew}\u{202e}"));
    phone.await_text(".message.alert .quote", "my dog", secs(20));
    assert_eq!(
        phone.texts(".message .text").pop().unwrap(),
        format!("{hebrew}\u{fffd}")
    );

    lab.chat_fill("office", "lost", 120);
    phone.await_text(".message", "message 119", secs(30));
    phone.tab_to("#text");
    phone.call("Input.insertText", json!({ "text": "half a thought" }));
    for _ in 0..8 {
        phone.reload();
        phone.await_text("#room-title", "lost", secs(10));
    }
    phone.await_true("text.value === 'half a thought'", secs(5));
    phone.eval("text.value = ''");
    phone.tap("#open-search");
    phone.enter("#words", "DOG anyone");
    phone.tap(".found");
    phone.await_text(".sought", "my dog", secs(10));
    phone.review_phone("chat-guest");
    phone.tap("#to-end");
    phone.await_text(".message", "message 119", secs(10));
}

/// First nothing gets through. Then the host takes the message and its answer is lost, and the page
/// is opened anew with the message still in its outbox.
fn lose_the_wifi(lab: &Lab, phone: &mut Browser) {
    lab.ip("phone", "link set wlan1 down");
    phone.enter("#text", "in the tunnel");
    phone.await_text("#outbox", "Not sent yet", secs(20));
    phone.await_text("#link-trouble", "No connection", secs(20));
    phone.review_phone("chat-offline");
    let unsent = phone.eval("JSON.stringify({ ...localStorage })");
    lab.ip("phone", "link set wlan1 up");
    phone.await_text("#log", "in the tunnel", secs(30));
    phone.eval(&format!(
        "Object.assign(localStorage, JSON.parse({unsent}))"
    ));
    phone.reload();
    phone.enter("#text", "out again");
    phone.await_text("#log", "out again", secs(20));
    let last = lab.column("gate", "chat log lost --last 3", "text");
    assert_eq!(last, ["message 119", "in the tunnel", "out again"]);
}

fn mute_while_away(lab: &Lab, phone: &mut Browser, office: &mut Browser) {
    office.tap("#open-menu");
    office.tap(".do-all_guests");
    office.await_text("#guests", "Kimguest via gatesigned in", secs(20));
    office.review("chat-guests");
    office.tap("#close-dialog");
    lab.cut("bar-gate");
    act(office, &message(lab, "medic"), "mute_everywhere");
    phone.enter("#text", "unheard");
    phone.await_text("#log", "unheard", secs(10));
    lab.connect("bar-gate");
    phone.await_text("#send-trouble", "muted", secs(60));
    phone.await_true("!log.textContent.includes('unheard')", secs(10));
    assert!(lab.try_meshd("gate", &["guests", "unmute", "kim"]).is_err());
    assert!(lab.try_meshd("bar", &["guests", "list", "--all"]).is_err());
    assert_eq!(lab.json("office", "guests list --all")[0]["muted"], true);
    assert_eq!(
        lab.chat_log("office", "lost").pop().unwrap(),
        "medic needed at gate"
    );
    lab.meshd("office", &["guests", "unmute", "kim"]);
    phone.await_true("!document.querySelector('#submit').disabled", secs(30));
    office.review("chat-crew");
}

#[test]
fn photos_files_and_voice_notes_pass_between_browsers_and_none_can_run_as_a_page() {
    let lab = field(&["GUESTS__UPLOAD_MIB=1"]);
    let phone = &mut phone(&lab);
    phone.enter("#nickname", "Kim");
    let office = &mut office(&lab, "guests");

    phone.await_text("#attach", "", secs(10));
    phone.pick("#pick-photo", PHOTO);
    office.await_true(
        "document.querySelector('.photo img')?.naturalWidth > 600",
        secs(40),
    );
    let entry = lab.json("office", "chat log guests")[0].take();
    assert_eq!(entry["author"], "Kim (guest via gate)");
    let saved = lab.path("tent.jpg");
    let id = entry["id"].as_str().unwrap();
    lab.meshd(
        "office",
        &["chat", "fetch", id, "-o", saved.to_str().unwrap()],
    );
    let bytes = std::fs::read(saved).unwrap();
    assert!(bytes.len() <= 200_000 && !bytes.windows(3).any(|part| part == b"GPS"));

    office.tap("#record");
    office.await_text("#recorded", "0:02", secs(10));
    office.tap("#send-recording");
    phone.await_text(".attachment", "Voice note", secs(30));
    phone.tap(".attachment .choice");
    phone.await_true("document.querySelector('audio')?.currentTime > 0", secs(20));

    lab.sh(
        "office",
        "tc qdisc add dev air0 root tbf rate 4mbit burst 32kb latency 100ms",
    );
    let downloads = lab.path("downloads");
    let behaviour = json!({ "behavior": "allow", "downloadPath": downloads });
    phone.call("Page.setDownloadBehavior", behaviour);
    office.pick(
        "#pick-file",
        "new File([new Uint8Array(1_500_000).fill(7)], 'site plan.pdf')",
    );
    phone.await_text(".attachment", "site plan.pdf", secs(30));
    office.await_text(
        ".message:last-child .state",
        "Not opened elsewhere yet",
        secs(20),
    );
    phone.tap(".message:last-child .choice");
    phone.await_true(
        "(bar => bar?.value > 0 && bar.value < bar.max)(log.querySelector('progress'))",
        secs(20),
    );
    wait_until("it is saved", secs(30), || {
        std::fs::read(downloads.join("site plan.pdf")).is_ok_and(|bytes| bytes == [7; 1_500_000])
    });

    office.await_text(".message:last-child .state", "With other hosts", secs(20));

    let tones = office.eval("tones");
    lab.meshd("bar", &["chat", "send", "@office", "Come quickly"]);
    office.await_true(
        &format!("tones > {tones} && document.title.startsWith('(@ 1)')"),
        secs(20),
    );

    phone.pick("#pick-file", PAGE_AS_PHOTO);
    office.await_text(".attachment", "cat.png", secs(30));
    phone.pick(
        "#pick-file",
        "new File([new Uint8Array(1_000_000)], 'more.zip')",
    );
    phone.await_text("#outbox .failed", "used its share", secs(20));
    phone.review_phone("chat-files");
    office.review("chat-files-crew");
    assert!(phone.dialogs.is_empty() && office.dialogs.is_empty());
    guests_get_only_their_rooms_files_as_downloads(&lab);
}

fn guests_get_only_their_rooms_files_as_downloads(lab: &Lab) {
    let ask =
        |path: &str, headers: &[&str], body| lab.http("phone", PAGE, path, headers, body).unwrap();
    let signed_in = ask("/api/me", &[], Some(json!({ "nickname": "Lee" })));
    let cookie = &signed_in.cookie_header();
    let get = |id: &str| ask(&format!("/api/file?id={id}"), &[cookie], None);
    let disguised = lab.column("gate", "chat search cat.png", "id").remove(0);
    let answer = get(&disguised);
    let headers = [
        "content-type",
        "content-disposition",
        "content-security-policy",
        "x-content-type-options",
    ];
    assert_eq!(
        headers.map(|name| answer.header(name)),
        [
            "application/octet-stream",
            "attachment",
            "default-src 'none'; sandbox",
            "nosniff"
        ]
    );
    let secret = lab.path("rota.txt");
    std::fs::write(&secret, "for the crew").unwrap();
    let offer = lab.meshd(
        "gate",
        &["chat", "share", "general", secret.to_str().unwrap()],
    );
    assert_eq!(get(offer.trim()).status, 404);
    for path in [
        "history?room=general",
        "search?room=general&words=rota",
        "may-upload?room=general&size=1",
    ] {
        assert_eq!(ask(&format!("/api/{path}"), &[cookie], None).status, 403);
    }
    assert_eq!(
        ask("/api/chat", &[cookie], Some(json!("rooms"))).status,
        404
    );
    assert!(
        !ask("/api/updates", &[cookie], Some(json!({})))
            .body
            .contains("rota")
    );

    let guests_files = || {
        lab.sh(
            "gate",
            &format!(
                "ls {}/chat-*/files | grep -c guest-",
                lab.path("gate").display()
            ),
        )
    };
    assert_eq!(guests_files(), "2\n");
    lab.meshd("office", &["chat", "delete", &disguised]);
    wait_until("it is gone", secs(20), || guests_files() == "1\n");
    assert_eq!(get(&disguised).status, 404);
}

#[test]
fn an_operator_turns_guests_uploads_off_while_the_daemon_runs() {
    let mut lab = Lab::new("a phone");
    plug_phone(&lab, "a", "phone");
    lab.enrol(&["a"]);
    let file = lab.path("settings.toml");
    let set =
        |uploads: bool| std::fs::write(&file, format!("[guests]\nuploads = {uploads}\n")).unwrap();
    set(true);
    lab.launch_with(
        "a",
        &["--interface", "air0", "--config", file.to_str().unwrap()],
        SETTINGS,
    );
    await_page(&lab, "phone");
    let ask = |path: &str, headers: &[&str], body| {
        lab.http("phone", PAGE, path, headers, Some(body)).unwrap()
    };
    let signed_in = ask("/api/me", &[], json!({ "nickname": "Lee" }));
    let cookie = &signed_in.cookie_header();
    let upload = || ask("/api/file?room=guests&name=x", &[cookie], json!("x")).status;
    wait_until("it is taken", secs(10), || upload() == 200);
    set(false);
    lab.daemons["a"].signal(Signal::HUP);
    wait_until("it is refused", secs(10), || upload() == 403);
    assert_eq!(
        ask("/api/updates", &[cookie], json!({})).json()["me"]["upload_bytes"],
        0
    );
}
