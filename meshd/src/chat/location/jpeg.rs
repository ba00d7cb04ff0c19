//! JPEG (ITU-T T.81, annex B).

use anyhow::Result;

use super::{BLOCK, Part, big_endian, exif};

const START_OF_IMAGE: u8 = 0xd8;
const END_OF_IMAGE: u8 = 0xd9;
const APP0: u8 = 0xe0;
const APP1: u8 = 0xe1;
const APP2: u8 = 0xe2;
const APP14: u8 = 0xee;
const APP15: u8 = 0xef;
const COMMENT: u8 = 0xfe;

/// The place and kind of the next marker. Like a decoder, it skips coded data and junk.
fn next_marker(image: Part<'_>, mut at: u64) -> Result<Option<(u64, u8)>> {
    while at + 1 < image.len {
        let block = image.read(at, BLOCK)?;
        let is_marker = |pair: &[u8]| matches!(pair, [0xff, 0xc0..=0xcf | 0xd8..=0xfe]);
        if let Some(found) = block.windows(2).position(is_marker) {
            return Ok(Some((at + found as u64, block[found + 1])));
        }
        at += BLOCK - 1;
    }
    Ok(None)
}

/// Turns all segments that the picture does not need into empty comments. Returns where it ends.
pub fn clean(image: Part<'_>) -> Result<u64> {
    let mut next = 0;
    while let Some((at, marker)) = next_marker(image, next)? {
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
