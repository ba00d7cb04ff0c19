//! The Internet checksum (RFC 1071).

/// The folded one's-complement sum of `bytes` and `initial`, not inverted.
pub fn sum(bytes: &[u8], initial: u16) -> u16 {
    // The sum is the same in either byte order, and a wide total needs no carry between words.
    let (words, rest) = bytes.as_chunks::<4>();
    let last = [0, 1, 2, 3].map(|at| rest.get(at).copied().unwrap_or(0));
    let body: u64 = words
        .iter()
        .map(|&word| u64::from(u32::from_ne_bytes(word)))
        .sum();
    add(
        u16::from_be(fold(body + u64::from(u32::from_ne_bytes(last)))),
        initial,
    )
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    sum as u16
}

pub fn add(a: u16, b: u16) -> u16 {
    let (sum, carry) = a.overflowing_add(b);
    sum + u16::from(carry)
}

/// A sum in which the word `old` has become `new`.
pub fn replace(sum: u16, old: u16, new: u16) -> u16 {
    add(add(sum, !old), new)
}

/// Finishes a checksum whose field, at `start + offset`, holds the pseudo-header's sum.
pub fn complete(packet: &mut [u8], start: usize, offset: usize) -> Option<()> {
    // In UDP a zero means that there is no checksum. All ones is the same value in one's
    // complement.
    let checksum = Some(!sum(packet.get(start..)?, 0))
        .filter(|&checksum| checksum != 0)
        .unwrap_or(0xffff);
    packet
        .get_mut(start + offset..start + offset + 2)?
        .copy_from_slice(&checksum.to_be_bytes());
    Some(())
}
