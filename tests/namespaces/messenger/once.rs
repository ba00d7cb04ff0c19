//! A guest is one person at every host, and each message of theirs is shown once or not at all.

use super::*;

/// While `fate` is "lost", posts reach the host and their answers do not come back. While it is
/// "blocked", they do not leave. Nothing else gets through while `isDeaf`.
const FAULTS: &str =
    "const real = fetch; window.fate = location.host && localStorage.fate; window.isDeaf = false;
    window.fetch = async (path, ...rest) => {
        const isPost = /api.messages/.test(path);
        if (isPost && fate === 'blocked') throw new TypeError();
        const answer = await real(path, ...rest);
        if (isPost ? fate === 'lost' : isDeaf && /updates/.test(path)) throw new TypeError();
        return answer;
    }";

fn walk(lab: &Lab, from: &str, to: &str) {
    lab.ip(from, "link del wlan1");
    plug_phone(lab, to, "phone");
}

/// Signs in another phone at a host, and returns the answer's status.
fn other_guest(lab: &Lab, host: &str, nickname: &str, secret: &str) -> u16 {
    let body = json!({ "nickname": nickname, "secret": secret });
    meshd_tests::wait_for("the page is served", secs(20), || {
        let answer = lab
            .http(host, PAGE, "/api/me", &[], Some(body.clone()))
            .ok();
        answer
            .map(|answer| answer.status)
            .filter(|&status| status != 503)
    })
}

fn log(lab: &Lab, host: &str) -> Vec<String> {
    lab.chat_log(host, "guests")
}

#[test]
fn a_walking_guest_posts_once_keeps_a_name_and_is_told_the_truth_about_cancelling() {
    let mut lab = Lab::new("gate-stage phone other");
    plug_phone(&lab, "gate", "phone");
    plug_phone(&lab, "stage", "other");
    start(&mut lab, &["gate", "stage"], &["gate", "stage"]);
    await_page(&lab, "phone");
    let phone = &mut phone(&lab);
    phone.inject(FAULTS);
    phone.reload();
    phone.enter("#nickname", "Padmini");
    phone.enter("#text", "hello");
    phone.await_text("#log", "hello", secs(20));
    cancel(&lab, phone);

    assert_eq!(other_guest(&lab, "other", "Padmini", "theirs"), 200);
    lab.launch_with("stage", &["--interface", "air0"], SETTINGS);
    lab.ip(
        "other",
        "addr flush dev wlan1\naddr add 192.168.76.21/22 dev wlan1",
    );
    assert_eq!(other_guest(&lab, "other", "Padmini", "a third's"), 409);
    wait_until("both have the same", secs(40), || {
        log(&lab, "stage") == log(&lab, "gate")
    });
    lab.cut("gate-stage");
    say(&lab, "stage", "guests", "said before she came");
    hide(phone, true);
    say(&lab, "gate", "guests", "@padmini not yet seen");
    phone.await_true("document.title.startsWith('(@ 1)')", secs(20));
    phone.eval("fate = 'lost'; isDeaf = true");
    phone.enter("#text", "on my way");
    wait_until("the gate has it", secs(10), || {
        log(&lab, "gate").contains(&"on my way".into())
    });
    lab.ip("stage", "link del wlan1");
    lab.ip("phone", "addr flush dev wlan1");
    walk(&lab, "gate", "stage");
    lab.ip(
        "phone",
        "addr flush dev wlan1\naddr add 192.168.76.30/22 dev wlan1",
    );
    phone.eval("fate = ''; isDeaf = false");
    phone.await_text("#notice", "you are Padmini 2", secs(60));
    phone.await_text("#log", "on my way", secs(30));
    phone.await_text("#log", "said before she came", secs(30));
    phone.await_true("!banners.textContent.includes('No connection')", secs(10));
    phone.await_true("/^\\(1\\)|^\\(@ 2\\)/.test(document.title)", secs(10));
    phone.review_phone("chat-walked");
    lab.connect("gate-stage");
    wait_until("both show it once", secs(60), || {
        let ids = |host| lab.column(host, "chat log guests", "id");
        ids("gate") == ids("stage")
    });
    assert_eq!(
        log(&lab, "stage"),
        [
            "hello",
            "too late",
            "after all",
            "said before she came",
            "@padmini not yet seen",
            "on my way"
        ]
    );
    phone.await_true("log.textContent.split('on my way').length === 2", secs(10));

    phone.await_true("/^\\((@ )?2\\)/.test(document.title)", secs(20));

    lab.meshd("stage", &["guests", "mute", "Padmini"]);
    lab.meshd("gate", &["guests", "mute", "Padmini", "--host", "gate"]);
    phone.await_text("#send-trouble", "muted", secs(30));
}

fn cancel(lab: &Lab, phone: &mut Browser) {
    phone.eval("fate = 'lost'; isDeaf = true");
    phone.enter("#text", "too late");
    wait_until("the host has it", secs(10), || log(lab, "gate").len() == 2);
    phone.tap("[data-cancel]");
    phone.await_text("#outbox", "may have been sent already", secs(5));
    phone.photograph("chat-cancel-unsure");
    phone.eval("fate = ''; isDeaf = false");
    phone.await_text("#notice", "already been sent", secs(20));
    phone.await_text("#log", "too late", secs(20));
    assert_eq!(phone.eval("text.value + outbox.textContent"), "");
    phone.photograph("chat-cancel-too-late");
    phone.tap("#notice button");

    phone.eval("fate = localStorage.fate = 'blocked'");
    phone.enter("#text", "never mind");
    let mut first = phone.open_tab("about:blank");
    phone.inject(FAULTS);
    phone.go("http://192.168.76.1/");
    phone.await_text("#outbox", "never mind", secs(20));
    phone.switch_tab(&mut first);
    let mut second = first;
    phone.tap("[data-cancel]");
    phone.await_text("#outbox", "Cancelled. It was not sent.", secs(20));
    phone.tap("[data-discard]");
    assert_eq!(phone.eval("text.value"), "never mind");
    phone.eval("text.value = ''");
    phone.enter("#text", "after all");
    phone.tap("[data-cancel]");
    phone.await_text("#outbox", "Cancelled. It was not sent.", secs(20));
    phone.eval("fate = localStorage.fate = ''");
    phone.switch_tab(&mut second);
    phone.eval("fate = ''");
    phone.await_true("!outbox.textContent", secs(10));
    phone.go("about:blank");
    phone.switch_tab(&mut second);
    phone.tap("[data-retry]");
    phone.await_text("#log", "after all", secs(20));
    assert_eq!(log(lab, "gate"), ["hello", "too late", "after all"]);
}
