//! What the demo does and reports.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::field::{Field, HOSTS, MAP};
use super::phone::Phone;
use super::{GroupSocket, Interrupt, Namespace, Pinger};
use crate::monitor::views::{Group, Route, Status};
use crate::text::milliseconds;
use crate::text::terminal::say;

const PING_EVERY: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(8);

fn indented(text: &str) -> String {
    format!("    {}", text.trim_end().replace('\n', "\n    "))
}

pub fn tell(field: &mut Field, interrupt: &Interrupt) -> Result<()> {
    say(format_args!(
        "Five hosts in network namespaces, with no addresses and no server:\n\n{MAP}\n"
    ))?;
    let stage = form_network(field, interrupt)?;
    say(format_args!(
        "\ngate$ meshd trace stage\n{}\n",
        indented(&field.meshd("gate", &["trace", "stage"], "")?)
    ))?;
    cut_a_link(field, interrupt, &stage)?;
    multicast(field, interrupt)?;
    chat(field, interrupt)?;
    add_a_phone(field, &stage)
}

fn add_a_phone(field: &Field, stage: &Status) -> Result<()> {
    say(
        "\nA phone with a WireGuard app joins gate's LAN, and is given the file that this prints:\n\ngate$ meshd device add kim",
    )?;
    let namespace = Namespace::new()?;
    let cable = format!(
        "link add lan up type veth peer name lan netns {}",
        namespace.path()
    );
    field
        .host("gate")
        .ip(&format!("{cable}\naddr add 192.168.1.1/24 dev lan"))?;
    namespace.ip("link set lan up\naddr add 192.168.1.2/24 dev lan")?;
    let config = field.meshd("gate", &["device", "add", "kim"], "")?;
    let added = Instant::now();
    let mut phone = Phone::new(&namespace, &config)?;
    phone.ping(stage.ipv4, TIMEOUT)?;
    say(format_args!(
        "\nIts first ping from {} to stage was answered {:.2} s later. Every member knows it as kim.mesh.\n\ngate$ meshd device list\n{}",
        phone.address,
        added.elapsed().as_secs_f64(),
        indented(&field.meshd("gate", &["device", "list"], "")?)
    ))
}

/// Returns the far host's status.
fn form_network(field: &mut Field, interrupt: &Interrupt) -> Result<Status> {
    field.meshd("gate", &["create", "demo", "--name", "gate"], "")?;
    let invite = field.meshd("gate", &["invite"], "")?;
    HOSTS[1..].iter().try_for_each(|host| {
        field
            .meshd(host, &["join", "-", "--name", host], &invite)
            .map(drop)
    })?;
    say("gate created a network and the others joined with its invite. Starting the daemons.")?;
    let started = Instant::now();
    HOSTS.iter().try_for_each(|host| field.start(host))?;
    let stage = loop {
        interrupt.check()?;
        field.check_daemons()?;
        match field
            .json::<Status>("gate", "status")
            .and_then(|_| field.json::<Status>("stage", "status"))
        {
            Ok(status) => break status,
            Err(error) if started.elapsed() > TIMEOUT => return Err(error),
            Err(_) => std::thread::sleep(Duration::from_millis(20)),
        }
    };
    for address in [stage.ipv6.into(), stage.ipv4.into()] {
        let mut pinger = Pinger::new(field.host("gate"), address)?;
        pinger.send();
        pinger.listen(TIMEOUT, true);
        ensure!(pinger.lost() == 0, "stage did not answer at {address}");
        say(format_args!(
            "gate's first ping to stage at {address} was answered {:.2} s after the start.",
            started.elapsed().as_secs_f64()
        ))?;
    }
    // The first route discovery may have run before the long way round was ready. Traffic brings on
    // another.
    let mut pinger = Pinger::new(field.host("gate"), stage.ipv6.into())?;
    while route(field)?.paths.len() < 2 {
        ensure!(
            started.elapsed() < 2 * TIMEOUT,
            "gate found only one path to stage"
        );
        interrupt.check()?;
        pinger.stream(20, PING_EVERY);
    }
    Ok(stage)
}

fn route(field: &Field) -> Result<Route> {
    field
        .json::<Vec<Route>>("gate", "routes")?
        .into_iter()
        .find(|route| route.destination == "stage")
        .context("gate has no route to stage")
}

fn cut_a_link(field: &Field, interrupt: &Interrupt, stage: &Status) -> Result<()> {
    let mut pinger = Pinger::new(field.host("gate"), stage.ipv6.into())?;
    let ping_a_second = |pinger: &mut Pinger| {
        (0..10).try_for_each(|_| interrupt.check().map(|()| pinger.stream(10, PING_EVERY)))
    };
    ping_a_second(&mut pinger)?;
    let relay = route(field)?.paths.remove(0).last_hop;
    let usual = pinger.round_trips();
    say(format_args!(
        "gate pings stage every 10 ms. Cutting the busy link, {relay} to stage, with no signal to either end."
    ))?;
    let mut pinger = Pinger::new(field.host("gate"), stage.ipv6.into())?;
    std::thread::scope(|scope| {
        let cutter = scope.spawn(|| {
            std::thread::sleep(Duration::from_millis(300));
            field.set_link(&relay, "stage", false)
        });
        ping_a_second(&mut pinger).and_then(|()| ping_a_second(&mut pinger))?;
        cutter
            .join()
            .unwrap_or_else(|_| bail!("the link could not be cut"))
    })?;
    pinger.listen(Duration::from_secs(1), true);
    say(format_args!(
        "\n    usual round trip  {:.2} ms",
        milliseconds(usual.get(usual.len() / 2).copied().unwrap_or_default())
    ))?;
    say(format_args!(
        "    longest silence   {:.0} ms",
        milliseconds(pinger.longest_silence())
    ))?;
    say(format_args!(
        "    pings lost        {} of {}",
        pinger.lost(),
        pinger.sent()
    ))?;
    say(format_args!(
        "\ngate$ meshd routes\n{}",
        indented(&field.meshd("gate", &["routes"], "")?)
    ))?;
    field.set_link(&relay, "stage", true)
}

fn multicast(field: &Field, interrupt: &Interrupt) -> Result<()> {
    let group = [239, 1, 2, 3].into();
    let members = ["stage", "field"];
    say(format_args!(
        "\nPrograms on stage and field join {group}. gate sends it 100 datagrams with a TTL of 1.\n"
    ))?;
    let mut sockets = Vec::new();
    for host in members {
        sockets.push(GroupSocket::join(field.host(host), group)?);
        let started = Instant::now();
        while !field
            .json::<Vec<Group>>(host, "groups")?
            .iter()
            .any(|tree| tree.group == group && tree.leader.is_some())
        {
            ensure!(started.elapsed() < TIMEOUT, "{host} did not join the tree");
            interrupt.check()?;
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    GroupSocket::open(field.host("gate"), group)?.stream(0..100, Duration::from_millis(5))?;
    for (host, socket) in members.into_iter().zip(&sockets) {
        let mut heard = socket.heard();
        let copies = heard.len();
        heard.dedup();
        say(format_args!(
            "    {host} got {} of 100, {} twice",
            heard.len(),
            copies - heard.len()
        ))?;
    }
    say(format_args!(
        "\nstage$ meshd groups\n{}",
        indented(&field.meshd("stage", &["groups"], "")?)
    ))
}

fn chat(field: &Field, interrupt: &Interrupt) -> Result<()> {
    say(
        "\nstage is cut off from everyone. It and gate each say something in the default room; then it comes back.",
    )?;
    let set_links = |connected| {
        ["bar", "field"]
            .iter()
            .try_for_each(|other| field.set_link("stage", other, connected))
    };
    set_links(false)?;
    field.meshd(
        "gate",
        &["chat", "send", "general", "Doors open in five minutes."],
        "",
    )?;
    field.meshd(
        "stage",
        &["chat", "send", "general", "Can anyone hear me?"],
        "",
    )?;
    std::thread::sleep(Duration::from_secs(1));
    set_links(true)?;
    let back = Instant::now();
    let log = |host| field.meshd(host, &["chat", "log", "general"], "");
    while log("gate")?.lines().count() < 2 || log("gate")? != log("stage")? {
        ensure!(back.elapsed() < TIMEOUT, "gate and stage did not catch up");
        interrupt.check()?;
        std::thread::sleep(Duration::from_millis(20));
    }
    let waited = back.elapsed().as_secs_f64();
    say(format_args!(
        "Both had the same conversation {waited:.1} s later.\n\nstage$ meshd chat log general\n{}",
        indented(&log("stage")?)
    ))
}
