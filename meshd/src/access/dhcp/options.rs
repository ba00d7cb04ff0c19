//! Reading a client's options. `edge-dhcp` refuses a whole datagram for one option that it cannot
//! read, such as a name that is not UTF-8, and knows no padding. So it is given only those few
//! that the server needs.

use std::collections::BTreeMap;
use std::ops::Range;

/// The fixed fields and the magic cookie.
pub const HEADER_LEN: usize = 240;
const PAD: u8 = 0;
const REQUESTED_ADDRESS: u8 = 50;
const OVERLOAD: u8 = 52;
const MESSAGE_TYPE: u8 = 53;
const SERVER_IDENTIFIER: u8 = 54;
const END: u8 = 255;
/// Each with its length.
const NEEDED: [(u8, u8); 3] = [
    (MESSAGE_TYPE, 1),
    (REQUESTED_ADDRESS, 4),
    (SERVER_IDENTIFIER, 4),
];
/// The fields `file` and `sname`, each with the bit of [`OVERLOAD`] that says it holds options.
const OVERLOADED: [(u8, Range<usize>); 2] = [(1, 108..236), (2, 44..108)];

/// Adds a field's options to the `values`, joining the parts of a split one (RFC 3396). What comes
/// before a missing end or a cut-off option still counts.
fn gather(mut field: &[u8], values: &mut BTreeMap<u8, Vec<u8>>) {
    loop {
        field = match field {
            [PAD, rest @ ..] => rest,
            [code, len, rest @ ..] if *code != END && rest.len() >= usize::from(*len) => {
                let (value, rest) = rest.split_at(usize::from(*len));
                values.entry(*code).or_default().extend(value);
                rest
            }
            _ => return,
        }
    }
}

/// The datagram with only the options that the server needs, each in its plainest form.
pub fn simplify(datagram: &[u8]) -> Option<Vec<u8>> {
    let (header, options) = datagram.split_at_checked(HEADER_LEN)?;
    let mut values = BTreeMap::new();
    gather(options, &mut values);
    let overload = values.get(&OVERLOAD).and_then(|bits| bits.first().copied());
    for (bit, field) in OVERLOADED {
        if overload.is_some_and(|bits| bits & bit != 0) {
            gather(&header[field], &mut values);
        }
    }
    let mut plain = header.to_vec();
    for (code, len) in NEEDED {
        let value = values.get(&code).and_then(|value| value.get(..len.into()));
        // Some clients write 0.0.0.0 where they have no address to name.
        if let Some(value) = value.filter(|value| value.iter().any(|&byte| byte != 0)) {
            plain.extend([code, len]);
            plain.extend(value);
        }
    }
    plain.push(END);
    Some(plain)
}
