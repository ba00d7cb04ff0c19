//! What people do in chat during the event, and what every host must show after it.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Instant;

use meshcore::Random;
use meshd_tests::{Lab, Process, secs, wait_for, wait_until};

use super::{AUTHORITY, REVOKED, name};

const ROOM: &str = "general";
/// The first bytes of a JPEG file.
const JPEG: [u8; 4] = [0xff, 0xd8, 0xff, 0xe0];
const SPAM: usize = 50;

/// A photo that one host offers and another wants.
struct Photo {
    id: String,
    original: PathBuf,
    viewer: usize,
    /// The viewer's `chat fetch`, once it has begun.
    fetch: Option<Process>,
}

impl Photo {
    fn copy(&self) -> PathBuf {
        self.original.with_extension("copy")
    }

    fn start_fetch(&mut self, lab: &Lab) {
        let viewer = name(self.viewer);
        let mut command = lab.command(&viewer, &["chat", "fetch", &self.id, "--output"]);
        self.fetch = Some(lab.spawn(&viewer, command.arg(self.copy()), "fetch"));
    }

    fn has_arrived(&mut self) -> bool {
        (self.fetch.as_mut()).is_some_and(|fetch| fetch.wait(secs(120)).success())
    }
}

#[derive(Default)]
pub struct Chat {
    /// The texts that a daemon took and no admin removed.
    accepted: Vec<String>,
    photos: Vec<Photo>,
    removed: usize,
}

impl Chat {
    pub fn say(&mut self, lab: &Lab, random: &mut Random, host: usize) {
        let text = format!("{} from {}", random.u32(), name(host));
        if (lab.try_meshd(&name(host), &["chat", "send", ROOM, &text])).is_ok() {
            self.accepted.push(text);
        }
    }

    /// The host that is to be revoked fills the room, and the authority gets all of it.
    pub fn spam(&mut self, lab: &Lab) {
        lab.chat_fill(&name(REVOKED), ROOM, SPAM);
        wait_until("the spam has arrived", secs(30), || {
            lab.chat_count(&name(AUTHORITY), ROOM) == SPAM as u64
        });
        self.accepted = lab.chat_log(&name(AUTHORITY), ROOM);
    }

    /// Also has the last photo fetched, whose offer has had time to spread.
    pub fn share_photo(&mut self, lab: &Lab, random: &mut Random, [owner, viewer]: [usize; 2]) {
        if let Some(last) = self.photos.last_mut() {
            last.start_fetch(lab);
        }
        let original = lab.path(&format!("photo-{}.jpg", self.photos.len()));
        let mut bytes = vec![0; 50_000 + random.below(300_000)];
        random.fill(&mut bytes);
        bytes[..JPEG.len()].copy_from_slice(&JPEG);
        std::fs::write(&original, bytes).unwrap();
        let id = lab.meshd(
            &name(owner),
            &["chat", "share", ROOM, original.to_str().unwrap()],
        );
        self.photos.push(Photo {
            id: id.trim().to_owned(),
            original,
            viewer,
            fetch: None,
        });
    }

    /// The authority removes the newest text that it has.
    pub fn moderate(&mut self, lab: &Lab) {
        let admin = name(AUTHORITY);
        let newest = lab.json(&admin, &format!("chat log {ROOM} --last 5"));
        for entry in newest.as_array().unwrap().iter().rev() {
            if let Some(at) = self
                .accepted
                .iter()
                .position(|text| entry["text"] == **text)
            {
                lab.meshd(&admin, &["chat", "delete", entry["id"].as_str().unwrap()]);
                self.accepted.remove(at);
                self.removed += 1;
                return;
            }
        }
    }

    /// A fetch that a fault made fail is tried once more, as its user would.
    #[track_caller]
    pub fn assert_photos_arrive(&mut self, lab: &Lab) {
        let mut retried = 0;
        for photo in &mut self.photos {
            if !photo.has_arrived() {
                retried += usize::from(photo.fetch.is_some());
                photo.start_fetch(lab);
                assert!(photo.has_arrived(), "{}", lab.log("fetch"));
            }
            let [original, copy] = [&photo.original, &photo.copy()].map(std::fs::read);
            assert!(original.unwrap() == copy.unwrap(), "{} differs", photo.id);
        }
        println!(
            "{} photos, intact; {retried} needed a second fetch",
            self.photos.len()
        );
    }

    /// Every one of `members` shows the same log, with each text and each offer once.
    #[track_caller]
    pub fn assert_logs_agree(&self, lab: &Lab, members: &[String]) {
        let start = Instant::now();
        let count = self.accepted.len() + self.photos.len();
        for host in members {
            wait_until(&format!("{host} shows {count} messages"), secs(120), || {
                lab.chat_log(host, ROOM).len() == count
            });
        }
        let log = wait_for("the logs are the same", secs(30), || {
            let logs = BTreeSet::from_iter(members.iter().map(|host| lab.chat_log(host, ROOM)));
            logs.first().cloned().filter(|_| logs.len() == 1)
        });
        println!(
            "{count} messages, without {} removed, the same everywhere within {:.1?}",
            self.removed,
            start.elapsed()
        );
        let texts = log.iter().filter(|text| !text.contains("photo-"));
        assert_eq!(
            BTreeSet::from_iter(texts),
            BTreeSet::from_iter(&self.accepted)
        );
    }

    /// The authority removes all that the revoked host wrote.
    pub fn purge_spam(&mut self, lab: &Lab) {
        lab.meshd(&name(AUTHORITY), &["chat", "purge", &name(REVOKED)]);
        self.removed += (self
            .accepted
            .extract_if(.., |text| text.starts_with("message ")))
        .count();
    }
}
