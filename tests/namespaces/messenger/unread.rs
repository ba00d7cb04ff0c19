//! A message is unread until it has been in view.

use super::*;

fn find_the_late_message(page: &mut Browser, tones: &serde_json::Value) {
    page.await_text("#to-unread", "1 unread", secs(60));
    page.await_true(
        &format!("tones > {tones} && document.title.startsWith('(1)')"),
        secs(5),
    );
    page.photograph("chat-late-above");
    page.tap("#to-unread");
    page.await_in_view(".message:has(.late)", "medic needed", secs(10));
    page.await_true("!document.title.startsWith('(')", secs(10));
    page.photograph("chat-late-found");
    page.tap("#to-end");
}

#[test]
fn a_late_message_and_a_mention_among_many_are_counted_and_led_to_in_a_single_room() {
    let lab = field(&["GUESTS__ROOMS=general"]);
    let phone = &mut phone(&lab);
    phone.enter("#nickname", "Kim Lee");
    let bar = &mut crew(&lab, "bar");
    lab.await_contact("office", "gate", secs(30));

    lab.cut("office-bar");
    say(&lab, "office", "general", "medic needed");
    for number in 0..15 {
        say(&lab, "gate", "general", &format!("line {number}"));
        phone.await_in_view(".message", &format!("line {number}"), secs(20));
        bar.await_in_view(".message", &format!("line {number}"), secs(20));
    }
    bar.click("#text");
    let tones = [&mut *phone, &mut *bar].map(|page| page.eval("tones"));
    lab.connect("office-bar");
    find_the_late_message(phone, &tones[0]);
    assert_eq!(lab.json("bar", "chat rooms")[0]["unread"], 1);
    find_the_late_message(bar, &tones[1]);
    wait_until("the host knows", secs(10), || {
        lab.json("bar", "chat rooms")[0]["unread"] == 0
    });

    hide(phone, true);
    say(&lab, "gate", "general", "while you looked away");
    phone.await_true("document.title.startsWith('(1)')", secs(10));
    hide(phone, false);
    phone.await_true(
        "document.querySelector('.divider.unread').nextSibling.textContent.includes('looked away') && !document.title.startsWith('(')",
        secs(10),
    );

    // More than one answer holds, with the mention at the start.
    hide(phone, true);
    lab.ip("phone", "link set wlan1 down");
    phone.await_text("#link-trouble", "No connection", secs(40));
    say(&lab, "gate", "general", "@kim lee come to the gate");
    lab.chat_fill("gate", "general", 1100);
    // The page sounds at most once in this time.
    std::thread::sleep(secs(2));
    let tones = phone.eval("tones");
    lab.ip("phone", "link set wlan1 up");
    phone.await_true(
        &format!("tones > {tones} && document.title.startsWith('(@ 1101)')"),
        secs(40),
    );
    hide(phone, false);
    phone.await_in_view(".divider.unread + .alert b", "@kim lee", secs(20));
    phone.await_text("#below", "99+", secs(5));
    phone.photograph("chat-many-unread");
    phone.tap("#to-end");
    phone.await_in_view(".message", "message 1099", secs(20));
    phone.tap("#mark-read");
    phone.await_true("!document.title.startsWith('(')", secs(10));
    assert_eq!([&phone.faults, &bar.faults].map(Vec::len), [0, 0]);
}
