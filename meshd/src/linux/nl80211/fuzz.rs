//! What a driver may report. The information elements in a scan come from any radio in range.

use meshcore::identity::WifiMode;

use super::capabilities::Capabilities;
use super::message::{Attributes, encode, raw};
use super::scan::{ATTR_BSS, BSS_ELEMENTS};
use super::{Bss, Role, Station};

/// Reads bytes as an entry of each dump. Returns whether it was a cell or a station.
pub fn radio(bytes: &[u8]) -> bool {
    let entry = Attributes(bytes);
    std::hint::black_box(Capabilities::parse("wlan0", [entry].into_iter()));
    let cells = [WifiMode::Ibss, WifiMode::Mesh].map(|mode| Bss::parse(entry, mode, "cell"));
    let stations = [Role::Adhoc, Role::MeshPoint].map(|role| Station::parse(entry, role));
    cells.iter().any(Option::is_some) || stations.iter().any(Option::is_some)
}

/// A cell, a station and a radio's bands, with the attributes' numbers from linux/nl80211.h.
pub fn radio_samples() -> Vec<Vec<u8>> {
    let number = |kind, value: u32| raw(kind, value.to_ne_bytes());
    let nested = |kind, inner: &[_]| raw(kind, encode(inner));
    let elements = raw(BSS_ELEMENTS, *b"\x00\x04cell\x01\x02\x8c\x12\x72\x04cell");
    let cell = [
        raw(1, [2; 6]),
        number(2, 2437),
        raw(5, 2u16.to_ne_bytes()),
        elements,
        number(10, 50),
    ];
    let station = [
        number(1, 20),
        raw(7, [200]),
        nested(8, &[number(5, 540)]),
        number(10, 9),
    ];
    let band = nested(0, &[nested(1, &[nested(0, &[number(1, 2437)])])]);
    vec![
        encode(&[nested(ATTR_BSS, &cell)]),
        encode(&[raw(6, [2; 6]), nested(21, &station)]),
        encode(&[nested(22, &[band]), nested(32, &[raw(1, [])])]),
    ]
}
