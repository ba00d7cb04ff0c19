//! PNG and WebP, which are both lists of chunks.

use anyhow::Result;

use super::{BLOCK, Part, big_endian, exif, little_endian};

/// The optional chunks that say how a PNG is shown. Those that begin with a capital stay too.
const PNG_KEPT: [&[u8]; 20] = [
    b"tRNS", b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"cICP", b"mDCV", b"cLLI", b"mDCv", b"cLLi",
    b"sBIT", b"bKGD", b"pHYs", b"hIST", b"sPLT", b"tIME", b"acTL", b"fcTL", b"fdAT", b"npTc",
];
/// A private, optional chunk, which every decoder skips.
const PNG_BLANK: &[u8] = b"blNk";
const WEBP_KEPT: [&[u8]; 6] = [b"VP8 ", b"VP8L", b"ALPH", b"ANIM", b"ANMF", b"ICCP"];
/// In the `VP8X` chunk.
const HAS_XMP: u8 = 0x04;

/// Whether this is a chunk's name, and not other data in a file that only begins like a picture.
fn is_name(kind: &[u8]) -> bool {
    (kind.iter()).all(|&byte| byte.is_ascii_alphanumeric() || byte == b' ')
}

/// Returns where the picture ends.
pub fn clean_png(image: Part<'_>) -> Result<u64> {
    let mut at = 8;
    while let Ok(header) = <[u8; 8]>::try_from(image.read(at, 8)?) {
        let (len, kind) = (big_endian(&header[..4]), &header[4..]);
        let checked = image.slice(at + 4, 4 + len);
        let crc_at = at + 8 + len;
        at = crc_at + 4;
        match kind {
            b"IEND" => return Ok(at),
            b"eXIf" => exif::clean_embedded(checked.after(4))?,
            _ if kind[0].is_ascii_uppercase() || PNG_KEPT.contains(&kind) => continue,
            _ if !is_name(kind) || len > image.len => break,
            _ => {
                checked.write(0, PNG_BLANK)?;
                checked.after(4).blank()?;
            }
        }
        let mut crc = crc32fast::Hasher::new();
        for at in (0..checked.len).step_by(BLOCK as usize) {
            crc.update(&checked.read(at, BLOCK)?);
        }
        image.write(crc_at, &crc.finalize().to_be_bytes())?;
    }
    Ok(image.len)
}

/// Returns where the picture ends.
pub fn clean_webp(file: Part<'_>) -> Result<u64> {
    let image = file.slice(0, 8 + little_endian(&file.read(4, 4)?));
    let mut at = 12;
    while let Ok(header) = <[u8; 8]>::try_from(image.read(at, 8)?) {
        let (kind, len) = (&header[..4], little_endian(&header[4..]));
        let body = image.slice(at + 8, len);
        match kind {
            b"EXIF" => exif::clean_embedded(body)?,
            b"VP8X" => body.write(0, &[big_endian(&body.read(0, 1)?) as u8 & !HAS_XMP])?,
            _ if WEBP_KEPT.contains(&kind) => {}
            _ if !is_name(kind) || len > image.len => return Ok(file.len),
            _ => {
                image.write(at, b"JUNK")?;
                body.blank()?;
            }
        }
        at += 8 + len.next_multiple_of(2);
    }
    Ok(if at == image.len { at } else { file.len })
}
