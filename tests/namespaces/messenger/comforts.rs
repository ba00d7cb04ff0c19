//! What people expect of any messenger.

use super::*;

/// A tall picture of small print, with an Exif segment that has a latitude.
const TIMETABLE: &str = "(async () => {
    const canvas = new OffscreenCanvas(1080, 7000), pen = canvas.getContext('2d');
    pen.fillStyle = 'white'; pen.fillRect(0, 0, 1080, 7000); pen.fillStyle = 'black'; pen.font = '40px sans-serif';
    for (let n = 1; n < 40; n++) pen.fillText(`${n % 24}:00 Stage ${n}`, 60, n * 175);
    const jpeg = await canvas.convertToBlob({ type: 'image/jpeg', quality: 0.5 });
    const tiff = [73, 73, 42, 0, 8, 0, 0, 0, 1, 0, 0x25, 0x88, 4, 0, 1, 0, 0, 0, 26, 0, 0, 0, 0, 0, 0, 0,
        1, 0, 2, 0, 5, 0, 3, 0, 0, 0, 44, 0, 0, 0, 0, 0, 0, 0, ...new TextEncoder().encode('GPSLatitude!'.repeat(2))];
    const exif = new Uint8Array([0xff, 0xe1, 0, 8 + tiff.length, 69, 120, 105, 102, 0, 0, ...tiff]);
    return new File([jpeg.slice(0, 2), exif, jpeg.slice(2)], 'timetable.jpg', { type: 'image/jpeg' });
})()";

#[test]
fn pictures_links_search_mentions_and_the_back_button_work_as_people_expect() {
    let lab = field(&[]);
    let phone = &mut Browser::open(&lab, "phone", "about:blank");
    phone.set_screen(360, 740, false);
    phone.call("Network.enable", json!({}));
    phone.call(
        "Network.setBlockedURLs",
        json!({ "urls": ["*/composer.js"] }),
    );
    phone.go("http://192.168.76.1/");
    phone.await_true(
        "document.readyState === 'complete' && !!window.welcome",
        secs(20),
    );
    phone.call("Network.setBlockedURLs", json!({ "urls": [] }));
    phone.enter("#nickname", "Kim Lee");
    phone.enter(
        "#text",
        "Map: (www.example.org/a_(b)), or javascript:alert(1)",
    );

    let office = &mut crew(&lab, "office");
    office.eval(
        "window.asked = 0; Notification.requestPermission = async () => asked++;
        Object.defineProperty(Notification, 'permission', { value: 'default' })",
    );
    go_to(office, "guests");
    office.await_text("#log a", "www.example.org/a_(b)", secs(30));
    assert_eq!(
        office.eval("[...log.querySelectorAll('a')].map(a => a.href)"),
        json!(["http://www.example.org/a_(b)"])
    );
    mention(&lab, office);
    assert_eq!(office.eval("asked"), 1);
    send_a_timetable(&lab, phone, office);
    search_and_go_back(&lab, phone);

    lab.meshd(
        "office",
        &[
            "chat",
            "announce",
            "--urgent",
            &"Leave the field now. ".repeat(20),
        ],
    );
    phone.await_text("#pinned", "Leave", secs(20));
    lab.cut("bar-gate");
    phone.await_text("#link-trouble", "", secs(40));
    phone.set_screen(360, 360, false);
    phone.await_true(
        "scroller.clientHeight > 150 && innerHeight === 360",
        secs(5),
    );
    phone.await_in_view("#pinned button", "OK", secs(5));
    phone.photograph("chat-keyboard");
    assert_eq!([&phone.faults, &office.faults].map(Vec::len), [0, 0]);
}

fn mention(lab: &Lab, office: &mut Browser) {
    lab.meshd(
        "office",
        &["device", "add", "scanner", "--endpoint", "192.0.2.1"],
    );
    office.write("#text", "@Kim L");
    office.tap("#suggestions button");
    office.write("#text", "ask @sca");
    office.await_text("#suggestions", "scanner", secs(10));
    office.press("Tab", 9);
    office.press("Enter", 13);
    office.await_text("#log .mine", "@Kim Lee ask @scanner", secs(10));
    assert_eq!(office.texts("#log .mine b"), ["@Kim Lee", "@scanner"]);
}

fn send_a_timetable(lab: &Lab, phone: &mut Browser, office: &mut Browser) {
    go_to(phone, "lost");
    office.pick("#pick-file", TIMETABLE);
    wait_until("the gate has the offer", secs(30), || {
        lab.chat_count("gate", "guests") == 3
    });
    lab.cut("bar-gate");
    go_to(phone, "guests");
    phone.await_text(
        ".attachment .trouble",
        "No host in reach has that file",
        secs(60),
    );
    lab.connect("bar-gate");
    phone.await_true(
        "document.querySelector('.photo img')?.naturalHeight === 7000",
        secs(90),
    );
    let id = lab.column("gate", "chat log guests", "id").pop().unwrap();
    let saved = lab.path("timetable.jpg");
    lab.meshd(
        "gate",
        &["chat", "fetch", &id, "-o", saved.to_str().unwrap()],
    );
    assert!(
        !std::fs::read(saved)
            .unwrap()
            .windows(11)
            .any(|part| part == b"GPSLatitude")
    );
    phone.tap(".photo");
    phone.await_true(
        "document.querySelector('dialog img')?.width > 350",
        secs(10),
    );
    phone.photograph("chat-timetable");

    office.accepts_dialogs = false;
    office.tap(&format!("[data-id='{id}'] [data-actions]"));
    office.tap(".do-remove");
    assert_eq!(
        (office.dialogs.len(), lab.chat_count("office", "guests")),
        (1, 3)
    );
    office.accepts_dialogs = true;
    office.tap(".do-remove");
    phone.await_true("!dialog.open", secs(30));
}

fn search_and_go_back(lab: &Lab, phone: &mut Browser) {
    lab.chat_fill("gate", "guests", 60);
    phone.await_text(".message", "message 59", secs(20));
    phone.tap("#open-search");
    phone.enter("#words", "gate");
    phone.await_text(".do-more_found", "There are more", secs(10));
    assert_eq!(phone.texts(".found").len(), 50);
    phone.tap(".do-more_found");
    phone.await_true("document.querySelectorAll('.found').length === 60 && !document.querySelector('.do-more_found')", secs(10));
    phone.eval("history.back()");
    phone.await_true(
        "!dialog.open && document.body.dataset.view === 'room'",
        secs(5),
    );
    phone.tap("#open-menu");
    phone.tap(".do-change_nickname");
    phone.tap("#keep-nickname");
    phone.tap("#open-search");
    assert_eq!(phone.eval("words.value"), "gate");
    phone.tap("#close-dialog");
    phone.eval("history.back()");
    phone.tap("[data-room=guests]");
}
