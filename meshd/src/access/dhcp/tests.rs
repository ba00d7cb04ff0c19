//! The DHCP server on a clock that stands still.

use MessageType::{Ack, Decline, Discover, Nak, Offer, Request};

use super::*;

#[test]
fn invented_phones_cannot_fill_the_neighbour_table() {
    let mut server = server();
    let answers =
        (0..2000).map(|phone| server.answer(Instant::default(), &request(phone, Discover, None)));
    let entries = answers.filter(|answer| answer.as_ref().unwrap().1 != Recipient::Everyone);
    assert_eq!(entries.count(), 100);
}

fn server() -> Server {
    Server::new(
        "100.127.0.1/16".parse().unwrap(),
        "http://192.0.2.1/api/captive".into(),
    )
}

fn ask(
    server: &mut Server,
    phone: u16,
    kind: MessageType,
    wish: Option<Ipv4Addr>,
) -> Option<(MessageType, Ipv4Addr)> {
    let (bytes, _) = server.answer(Instant::default(), &request(phone, kind, wish))?;
    let reply = Packet::decode(&bytes).unwrap();
    let Some(DhcpOption::MessageType(kind)) = reply.options.iter().next() else {
        panic!("{reply:?}")
    };
    Some((kind, reply.yiaddr))
}

#[test]
fn a_phone_has_one_address_at_every_host_and_never_anothers() {
    let [mut gate, mut stage] = [server(), server()];
    let (_, address) = ask(&mut gate, 1, Discover, None).unwrap();
    assert_eq!(ask(&mut stage, 1, Discover, None), Some((Offer, address)));
    assert_eq!(
        ask(&mut stage, 1, Request, Some(address)),
        Some((Ack, address))
    );
    for wish in [
        address,
        "100.127.0.1".parse().unwrap(),
        "192.168.1.9".parse().unwrap(),
    ] {
        assert_eq!(ask(&mut stage, 2, Request, Some(wish)).unwrap().0, Nak);
        assert_ne!(ask(&mut stage, 2, Discover, Some(wish)).unwrap().1, wish);
    }
    assert_eq!(ask(&mut stage, 2, Decline, Some(address)), None);
    assert_eq!(ask(&mut stage, 1, Discover, None), Some((Offer, address)));
    assert_eq!(ask(&mut stage, 1, Decline, Some(address)), None);
    assert_ne!(ask(&mut stage, 1, Discover, None).unwrap().1, address);
}

#[test]
fn a_reply_is_broadcast_only_on_request_and_names_the_portal() {
    let mut discover = request(1, Discover, None);
    let (bytes, recipient) = server().answer(Instant::default(), &discover).unwrap();
    assert!(matches!(recipient, Recipient::Hardware(..)));
    let option = b"\x72\x1chttp://192.0.2.1/api/captive";
    assert!(bytes.windows(option.len()).any(|part| part == option));
    discover[FLAGS] = BROADCAST;
    let (bytes, recipient) = server().answer(Instant::default(), &discover).unwrap();
    assert_eq!(
        (recipient, &bytes[FLAGS..][..2]),
        (Recipient::Everyone, &[BROADCAST, 0][..])
    );
}

#[test]
fn a_flood_of_hardware_addresses_leaves_room_and_one_phone_is_answered_at_a_limited_rate() {
    let mut server = server();
    for phone in 0..=LEASES as u16 {
        let (_, address) = ask(&mut server, phone, Discover, None).unwrap();
        assert_eq!(
            ask(&mut server, phone, Request, Some(address)),
            Some((Ack, address))
        );
    }
    let answered = (0..50).filter_map(|_| ask(&mut server, 9999, Discover, None));
    assert_eq!(answered.count(), REPLY_RATE.burst as usize);
    assert_eq!(server.leases.len(), LEASES);
}

/// A request whose options are these bytes.
fn with_options(options: &[&[u8]]) -> Vec<u8> {
    let mut datagram = request(1, Request, None);
    datagram.truncate(options::HEADER_LEN);
    datagram.extend(options.concat());
    datagram
}

#[test]
fn no_option_that_the_server_does_not_need_costs_the_lease() {
    const KIND: &[u8] = &[53, 1, 3];
    const WISH: &[u8] = &[50, 4, 100, 127, 3, 4];
    let long = [&[43, 255][..], &[0xff; 255]].concat().repeat(9);
    let mut overloaded = with_options(&[&[52, 1, 3, 50, 1, 100, 255]]);
    overloaded[108..][..5].copy_from_slice(&[50, 2, 127, 3, 255]);
    overloaded[44..][..7].copy_from_slice(&[50, 1, 4, 53, 1, 3, 255]);
    let mut boot_file = with_options(&[KIND, WISH, &[255]]);
    boot_file[108..][..6].copy_from_slice(&[54, 4, 1, 2, 3, 4]);
    let beside = |odd: &[u8]| with_options(&[odd, KIND, WISH, &[255]]);
    for (what, datagram) in [
        ("a name in a code page", beside(b"\x0c\x04B\x81ro")),
        ("a message in one", beside(&[56, 1, 0xff])),
        ("an empty client identifier", beside(&[61, 0])),
        ("a size of the wrong length", beside(&[57, 1, 9])),
        ("an unknown option", beside(&[224, 2, 53, 255])),
        ("padding", beside(&[0, 0, 0])),
        ("a long, split option", beside(&long)),
        ("no server", beside(&[54, 4, 0, 0, 0, 0])),
        ("a repeated type", beside(KIND)),
        ("no end", with_options(&[KIND, WISH])),
        ("a cut-off option", with_options(&[KIND, WISH, &[12, 9, 1]])),
        (
            "junk after the end",
            with_options(&[KIND, WISH, &[255, 54, 4, 1, 2, 3, 4]]),
        ),
        ("overloaded fields", overloaded),
        ("a file name that is no options", boot_file),
    ] {
        let (bytes, _) = server().answer(Instant::default(), &datagram).expect(what);
        let granted = Packet::decode(&bytes).unwrap().yiaddr;
        assert_eq!(granted, Ipv4Addr::new(100, 127, 3, 4), "{what}");
    }
}

#[test]
fn a_saved_lease_is_held_for_a_whole_term_and_renewing_it_needs_no_write() {
    let mut before = server();
    let (_, address) = ask(&mut before, 1, Discover, None).unwrap();
    assert_eq!(before.revision, 0);
    for _ in 0..2 {
        ask(&mut before, 1, Request, Some(address));
        assert_eq!(before.revision, 1);
    }
    let mut after = server();
    after.restore(Instant::default(), before.to_save());
    assert_eq!(ask(&mut after, 2, Request, Some(address)).unwrap().0, Nak);
    assert_eq!(ask(&mut after, 1, Discover, None), Some((Offer, address)));
    let later = Instant::default() + LEASE;
    let (bytes, _) = (after.answer(later, &request(2, Request, Some(address)))).unwrap();
    assert_eq!(Packet::decode(&bytes).unwrap().yiaddr, address);
}

#[test]
fn a_phone_that_chooses_another_server_gives_that_away() {
    let mut server = server();
    let now = Instant::default();
    let naming_another = |kind| with_options(&[&[53, 1, kind, 54, 4, 192, 168, 1, 1, 255]]);
    assert!(server.answer(now, &naming_another(1)).is_some());
    assert_eq!(server.rival(now), None);
    assert_eq!(server.answer(now, &naming_another(3)), None);
    assert_eq!(
        [now, now + RIVAL_MEMORY].map(|at| server.rival(at)),
        [Some(Ipv4Addr::new(192, 168, 1, 1)), None]
    );
}
