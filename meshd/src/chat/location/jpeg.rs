//! JPEG (ITU-T T.81, annex B).

use anyhow::Result;

use super::{BLOCK, Part, big_endian, exif};

const START_OF_IMAGE: u8 = 0xd8;
const END_OF_IMAGE: u8 = 0xd9;
const START_OF_SCAN: u8 = 0xda;
const APP0: u8 = 0xe0;
const APP1: u8 = 0xe1;
const APP2: u8 = 0xe2;
const APP13: u8 = 0xed;
const APP14: u8 = 0xee;
const APP15: u8 = 0xef;
const COMMENT: u8 = 0xfe;

fn is_marker(kind: u8) -> bool {
    matches!(kind, 0xc0..=0xcf | 0xd8..=0xfe)
}

/// The place and kind of the next marker that is `wanted`.
fn next_marker(image: Part<'_>, mut at: u64, wanted: fn(u8) -> bool) -> Result<Option<(u64, u8)>> {
    while at + 1 < image.len {
        let block = image.read(at, BLOCK)?;
        let is_wanted = |pair: &[u8]| pair[0] == 0xff && wanted(pair[1]);
        if let Some(found) = block.windows(2).position(is_wanted) {
            return Ok(Some((at + found as u64, block[found + 1])));
        }
        at += BLOCK - 1;
    }
    Ok(None)
}

/// Whether its segments follow each other without a gap, up to the coded data.
fn is_well_formed(image: Part<'_>) -> Result<bool> {
    let mut at = 2;
    loop {
        at += match image.read(at, 4)?[..] {
            [0xff, START_OF_SCAN | END_OF_IMAGE, ..] => return Ok(true),
            [0xff, 0xff, ..] => 1,
            [0xff, kind, high, low] if is_marker(kind) => 2 + big_endian(&[high, low]),
            _ => return Ok(false),
        };
    }
}

/// For a damaged photo, which a decoder may still read, and for other data that only begins like
/// one. It changes nothing but segments that name themselves as metadata.
fn clean_malformed(image: Part<'_>) -> Result<()> {
    let mut next = 0;
    while let Some((at, _)) = next_marker(image, next, |kind| matches!(kind, APP1 | APP13))? {
        next = at + 2;
        let body = image.slice(
            next + 2,
            big_endian(&image.read(next, 2)?).saturating_sub(2),
        );
        if body.starts_with(b"Exif\0")? {
            exif::clean_embedded(body)?;
        } else if body.starts_with(b"http://ns.adobe.com/")? || body.starts_with(b"Photoshop")? {
            body.blank()?;
        }
    }
    Ok(())
}

/// Turns all segments that the picture does not need into empty comments. Returns where it ends.
pub fn clean(image: Part<'_>) -> Result<u64> {
    if !is_well_formed(image)? {
        return clean_malformed(image).map(|()| image.len);
    }
    let mut next = 0;
    while let Some((at, marker)) = next_marker(image, next, is_marker)? {
        next = at + 2;
        match marker {
            START_OF_IMAGE => continue,
            END_OF_IMAGE => return Ok(next),
            _ => {}
        }
        let len = big_endian(&image.read(next, 2)?).max(2);
        let body = image.slice(next + 2, len - 2);
        next += len;
        match marker {
            APP0 if body.starts_with(b"JFIF\0")? => {}
            APP1 if body.starts_with(b"Exif\0")? => exif::clean_embedded(body)?,
            APP2 if body.starts_with(b"ICC_PROFILE\0")? => {}
            APP14 if body.starts_with(b"Adobe")? => {}
            APP0..=APP15 | COMMENT => {
                image.write(at + 1, &[COMMENT])?;
                body.blank()?;
            }
            _ => {}
        }
    }
    Ok(image.len)
}

/// Cleans a JPEG that lies within another file, if that is what `part` is.
pub fn clean_nested(part: Part<'_>) -> Result<()> {
    if part.starts_with(&[0xff, START_OF_IMAGE, 0xff])? {
        part.after(clean(part)?).blank()?;
    }
    Ok(())
}
