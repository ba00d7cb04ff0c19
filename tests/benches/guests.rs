//! The chat page with a long history, and with a crowd on one host. Each figure stands beside the
//! same one for a short history or a single guest, from the same run.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Instant;

use meshd_tests::{Browser, Lab, median, ms, secs, wait_until};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

const HOST: &str = "192.168.76.1";
const CROWD: usize = 200;
/// A round of the crowd has so many messages, at five a second.
const MESSAGES: usize = 100;
const SPACING_MS: u64 = 200;
/// The page's pause between polls.
const POLL_SPACING_MS: u64 = 250;

/// Asks as the page does, from an address of its own and with a new connection each time.
struct Phone {
    address: Ipv4Addr,
    cookie: String,
    poll: Value,
}

fn address(number: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 168, 77, 1 + number as u8)
}

impl Phone {
    fn ask(&mut self, path: &str, body: Option<&Value>) -> Value {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket
            .bind(&SocketAddr::from((self.address, 0)).into())
            .unwrap();
        let host: SocketAddr = format!("{HOST}:80").parse().unwrap();
        socket.connect(&host.into()).unwrap();
        let mut stream = TcpStream::from(socket);
        let (method, body) = body.map_or(("GET", String::new()), |body| ("POST", body.to_string()));
        let request = format!(
            "{method} /api/{path} HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\nCookie: {}\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            self.cookie,
            body.len()
        );
        stream.write_all(request.as_bytes()).unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 200"), "{path}: {answer}");
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        if let Some((_, cookie)) = head.split_once("set-cookie: ") {
            self.cookie = cookie.split(';').next().unwrap().into();
        }
        serde_json::from_str(body).unwrap()
    }

    /// Signs in and opens the long room.
    fn arrive(number: usize) -> Self {
        let mut phone = Self {
            address: address(number),
            cookie: String::new(),
            poll: json!({}),
        };
        phone.ask(
            "me",
            Some(&json!({ "nickname": format!("phone {number}") })),
        );
        phone.news();
        phone.ask("history?room=long", None);
        phone
    }

    /// The texts that one long poll brings.
    fn news(&mut self) -> Vec<String> {
        let updates = self.ask("updates", Some(&self.poll.clone()));
        self.poll["version"] = updates["version"].as_str().unwrap_or_default().into();
        let mut texts = Vec::new();
        for room in updates["rooms"].as_array().into_iter().flatten() {
            self.poll["after"][room["name"].as_str().unwrap()] = room["next"].clone();
            let news = room["news"].as_array().unwrap().iter();
            texts.extend(news.map(|line| line["text"].as_str().unwrap().to_owned()));
        }
        texts
    }

    /// How long each message of a round took to come. Its text is the time of its sending.
    fn listen(&mut self, start: Instant) -> Vec<f64> {
        let mut delays = Vec::new();
        while delays.len() < MESSAGES {
            let texts = self.news().into_iter();
            let now = since(start);
            delays.extend(texts.map(|sent| now - sent.parse::<f64>().unwrap()));
            std::thread::sleep(ms(POLL_SPACING_MS));
        }
        delays
    }
}

fn since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1000.0
}

fn milliseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    since(start)
}

fn compare(what: &str, [few, many]: [f64; 2], unit: &str) {
    println!(
        "| {what} | {few:.1} {unit} | {many:.1} {unit} | {:.2} |",
        many / few
    );
}

/// Runs `work` for each item at once.
fn together<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(items.into_iter().map(|item| scope.spawn(|| work(item))));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

/// What one round shows.
struct Round {
    arrival_ms: f64,
    median_ms: f64,
    p99_ms: f64,
    cpu_percent: f64,
    memory_mib: f64,
}

/// So many phones arrive at once and listen, while twenty others take turns to write.
fn round(lab: &Lab, count: usize) -> Round {
    let daemon = &lab.daemons["gate"];
    let measure = || {
        let mut writers = Vec::from_iter((CROWD..CROWD + 20).map(Phone::arrive));
        let start = Instant::now();
        let phones = together(Vec::from_iter(0..count), Phone::arrive);
        let arrival_ms = since(start);
        let cpu_before = daemon.cpu_seconds();
        let start = Instant::now();
        let mut delays = std::thread::scope(|scope| {
            scope.spawn(|| {
                for turn in 0..MESSAGES {
                    std::thread::sleep(ms(SPACING_MS));
                    let post = json!({ "room": "long", "text": since(start).to_string() });
                    writers[turn % 20].ask("messages", Some(&post));
                }
            });
            together(phones, |mut phone| phone.listen(start)).concat()
        });
        delays.sort_by(f64::total_cmp);
        Ok(Round {
            arrival_ms,
            median_ms: delays[delays.len() / 2],
            p99_ms: delays[delays.len() * 99 / 100],
            cpu_percent: 100.0 * (daemon.cpu_seconds() - cpu_before)
                / start.elapsed().as_secs_f64(),
            memory_mib: daemon.resident_mib(),
        })
    };
    lab.namespace("phones").enter(measure).unwrap()
}

fn long_history(lab: &Lab) {
    let rooms = ["short", "long"];
    let mut page = Browser::open(lab, "phones", &format!("http://{HOST}/"));
    page.set_screen(360, 740, false);
    page.inject(
        "new MutationObserver(() => document.querySelector('.message') && (window.shown ??= performance.now()))
            .observe(document, { childList: true, subtree: true })",
    );
    page.enter("#nickname", "Kim");
    page.await_text(".message", "message", secs(30));
    let mut open = |room: &str| {
        page.eval(&format!("sessionStorage.room = '{room}'"));
        page.reload();
        page.await_true("window.shown > 0", secs(30));
        page.eval("shown").as_f64().unwrap()
    };
    let loads = Vec::from_iter((0..9).map(|_| rooms.map(&mut open)));
    println!("| what | 1,000 messages | 100,000 | ratio |\n| --- | --- | --- | --- |");
    let loads = [0, 1].map(|room| median(loads.iter().map(|pair| pair[room])));
    compare(
        "from loading the page to its messages, in Chromium",
        loads,
        "ms",
    );
    let searches = [
        ("a search that finds 50", "message"),
        ("a search that finds nothing", "dog"),
    ];
    for (what, word) in searches {
        let search = |room| drop(lab.meshd("gate", &["chat", "search", "--room", room, word]));
        compare(
            what,
            rooms.map(|room| median((0..9).map(|_| milliseconds(|| search(room))))),
            "ms",
        );
    }
}

fn main() {
    let mut lab = Lab::alone("office-gate phones");
    lab.cable("gate", "phones", "wlan1");
    lab.ip("gate", &format!("addr add {HOST}/22 dev wlan1"));
    let addresses =
        (0..250).map(|number| format!("addr add {}/22 dev wlan1\n", address(249 - number)));
    lab.ip("phones", &addresses.collect::<String>());
    lab.enrol(&["office", "gate"]);
    let settings = ["GUESTS__INTERFACE=wlan1", "GUESTS__ROOMS=short,long"];
    lab.launch_with("gate", &["--interface", "air0"], &settings);
    lab.launch_with("office", &["--interface", "air0"], &[]);
    lab.await_members("gate", 2);
    for (room, count) in [("short", 1000), ("long", 100_000)] {
        lab.meshd("gate", &["chat", "join", room]);
        lab.chat_fill("gate", room, count);
        wait_until("the office has it all", secs(600), || {
            lab.chat_count("office", room) == count as u64
        });
    }
    long_history(&lab);

    let rounds = [1, CROWD].map(|count| round(&lab, count));
    let row =
        |what, figure: fn(&Round) -> f64, unit| compare(what, rounds.each_ref().map(figure), unit);
    println!("\n| what | 1 guest | {CROWD} guests | ratio |\n| --- | --- | --- | --- |");
    row(
        "until all have signed in and have the room",
        |round| round.arrival_ms,
        "ms",
    );
    row(
        "from sending to a guest, median",
        |round| round.median_ms,
        "ms",
    );
    row(
        "from sending to a guest, 99th percentile",
        |round| round.p99_ms,
        "ms",
    );
    row(
        "the daemon's share of one core",
        |round| round.cpu_percent,
        "%",
    );
    row("its memory", |round| round.memory_mib, "MiB");
}
