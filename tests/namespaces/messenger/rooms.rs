//! What is written goes to the room in which it was written.

use super::*;

fn await_room(lab: &Lab, host: &str, field: &str, value: &str) {
    wait_until(&format!("{host} has a room with {value}"), secs(40), || {
        let rooms = lab.try_json(host, "chat rooms").unwrap_or_default();
        (rooms.as_array().into_iter().flatten()).any(|room| room[field] == value)
    });
}

#[test]
fn a_writer_stays_in_a_private_room_that_is_renamed_closed_or_handed_over() {
    let mut lab = Lab::mesh("office-ann-tom office-tom");
    lab.meshd("office", &["chat", "private", "medics", "ann"]);
    let ann = &mut crew(&lab, "ann");
    go_to(ann, "+medics");
    ann.write("#text", "patient in");
    lab.meshd("tom", &["chat", "private", "medics", "ann"]);
    ann.await_text("#room-title", "medics (office)", secs(30));
    ann.enter("#text", " tent 3");
    wait_until("it is where it was written", secs(20), || {
        lab.chat_log("office", "+medics") == ["patient in tent 3"]
    });
    keep_a_voice_note_in_its_room(&lab, ann);

    // One message waits in the page, and one is being typed, when the removal comes.
    ann.eval("window.real = fetch; fetch = (path, ...rest) => /messages/.test(path) ? Promise.reject() : real(path, ...rest)");
    ann.enter("#text", "her name is Jo");
    ann.write("#text", "she has");
    lab.meshd("office", &["chat", "remove", "+medics", "ann"]);
    ann.await_text("#send-trouble", "You were removed", secs(30));
    ann.eval("fetch = real");
    ann.enter("#text", " diabetes");
    ann.await_text("#outbox .failed", "her name is Jo", secs(20));
    assert_eq!(ann.eval("text.value"), "she has diabetes");
    ann.review_phone("chat-removed");
    ann.tap("#back");
    ann.await_text("#rooms", "medics (tom)", secs(5));
    ann.photograph("chat-namesakes");
    ann.tap("[data-room=general]");
    ann.await_text("#notice", "medics (office): You were removed", secs(5));
    assert_eq!(ann.eval("text.value + outbox.textContent"), "");
    ann.tap("#notice button");
    ann.await_true("!notice.textContent", secs(10));
    assert_eq!(lab.chat_log("ann", "general"), [""; 0]);
    assert_eq!(lab.chat_log("tom", "+medics"), [""; 0]);

    lab.meshd("tom", &["chat", "private", "stage", "ann"]);
    say(&lab, "tom", "+stage", "before");
    await_room(&lab, "ann", "name", "+stage");
    let refusal = lab.try_meshd("ann", &["chat", "hand-over", "+stage"]);
    assert!(format!("{:#}", refusal.unwrap_err()).contains("in reach"));
    go_to(ann, "+stage");
    ann.await_text(".message", "before", secs(30));
    lab.shut_down("tom");
    take_over_and_change_members(&lab, ann);
    lab.launch("tom");
    await_room(&lab, "tom", "closed", "removed");
}

fn keep_a_voice_note_in_its_room(lab: &Lab, ann: &mut Browser) {
    let room = ann.eval("sessionStorage.room");
    ann.tap("#record");
    ann.await_text("#recorded", "0:01", secs(10));
    go_to(ann, "general");
    assert!(ann.texts("#recording").is_empty());
    ann.tap("#record");
    ann.await_text("#send-trouble", "voice note in medics (office)", secs(5));
    go_to(ann, room.as_str().unwrap());
    ann.tap("#send-recording");
    wait_until("it is where it began", secs(20), || {
        lab.chat_count("office", "+medics") == 2
    });
}

fn take_over_and_change_members(lab: &Lab, ann: &mut Browser) {
    wait_until("the owner is out of reach", secs(60), || {
        lab.json("ann", "chat who")[2]["reachable"] == false
    });
    ann.tap("#open-menu");
    ann.tap(".do-members");
    ann.tap(".do-take_over");
    ann.tap("[data-member=office] .do-add_member");
    ann.await_text("[data-member=office] .do-remove_member", "", secs(10));
    ann.review_phone("chat-members");
    ann.accepts_dialogs = false;
    ann.tap("[data-member=tom] .do-remove_member");
    assert!(
        ann.dialogs
            .last()
            .unwrap()
            .contains("Remove tom from stage?")
    );
    assert!(
        lab.meshd("ann", &["chat", "rooms"])
            .lines()
            .any(|line| line.starts_with("+stage") && line.contains("tom"))
    );
    ann.accepts_dialogs = true;
    ann.tap("[data-member=tom] .do-remove_member");
    ann.await_text("[data-member=tom] .do-add_member", "", secs(10));
    ann.tap("[data-member=office] .do-make_owner");
    ann.await_text("#members", "Only office", secs(10));
    ann.tap("#close-dialog");
    ann.enter("#text", "after");
    wait_until("the new owner reads it", secs(40), || {
        lab.try_meshd("office", &["chat", "log", "+stage"])
            .is_ok_and(|log| log.ends_with("after\n") && !log.contains("before"))
    });
}
