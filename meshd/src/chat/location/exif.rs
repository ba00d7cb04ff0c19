//! TIFF's directories of tags, which make up both a TIFF file and the EXIF block of other formats.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use rangemap::RangeSet;

use super::{MALFORMED, Part, big_endian, little_endian};

const GPS: u64 = 0x8825;
/// The tags that point at further directories: of other images, of EXIF, and of interoperability.
const DIRECTORIES: [u64; 3] = [0x014a, 0x8769, 0xa005];
/// What a TIFF file loses: GPS, XMP, IPTC and Photoshop's resources. Any other tag may be needed to
/// decode it.
const DROPPED: [u64; 4] = [GPS, 0x02bc, 0x83bb, 0x8649];
/// The tags for the offset and the length of what may be a JPEG: a preview, or a single strip.
const JPEGS: [[u64; 2]; 2] = [[0x0201, 0x0202], [0x0111, 0x0117]];
/// All that an EXIF block keeps, since makers' notes and comments can name a place too.
#[rustfmt::skip]
const KEPT: [u64; 33] = [
    // Orientation, size and resolution.
    0x0112, 0x0100, 0x0101, 0xa002, 0xa003, 0x011a, 0x011b, 0x0128,
    // Colour. The index of interoperability marks Adobe RGB.
    0x012d, 0x013e, 0x013f, 0x0211, 0x0213, 0x0214, 0x8773, 0x9101, 0xa001, 0xa500, 0x0001,
    // Camera, time, exposure and credit.
    0x010f, 0x0110, 0x0132, 0x9003, 0x829a, 0x829d, 0x8827, 0x920a, 0x013b, 0x8298,
    // Structure.
    0x8769, 0xa005, 0x9000, 0xa000,
];
/// Far more than any directory has, and than any file has directories.
const MOST_ENTRIES: u64 = 4096;
const MOST_DIRECTORIES: usize = 20_000;

struct Tiff<'a> {
    part: Part<'a>,
    is_big_endian: bool,
    /// The bytes of an offset, which are 8 in BigTIFF.
    word: usize,
}

struct Entry<'a> {
    tag: u64,
    bytes: Vec<u8>,
    /// The bytes of each of its values.
    unit: u64,
    values: Part<'a>,
}

struct Directory<'a> {
    part: Part<'a>,
    entries: Vec<Entry<'a>>,
    next: u64,
}

impl<'a> Tiff<'a> {
    fn open(part: Part<'a>) -> Result<Option<Self>> {
        let (is_big_endian, word) = match &part.read(0, 4)?[..] {
            // The last two are the raw formats of Olympus and Panasonic.
            b"II*\0" | b"IIRO" | b"IIU\0" => (false, 4),
            b"MM\0*" => (true, 4),
            b"II+\0" => (false, 8),
            b"MM\0+" => (true, 8),
            _ => return Ok(None),
        };
        Ok(Some(Self {
            part,
            is_big_endian,
            word,
        }))
    }

    fn number(&self, bytes: &[u8]) -> u64 {
        if self.is_big_endian {
            big_endian(bytes)
        } else {
            little_endian(bytes)
        }
    }

    fn bytes(&self, number: u64, len: usize) -> Vec<u8> {
        let mut bytes = number.to_le_bytes()[..len].to_vec();
        if self.is_big_endian {
            bytes.reverse();
        }
        bytes
    }

    fn first(&self) -> Result<u64> {
        let word = self.word as u64;
        Ok(self.number(&self.part.read(word, word)?))
    }

    /// The bytes of a directory's count of entries.
    fn count_len(&self) -> usize {
        if self.word == 8 { 8 } else { 2 }
    }

    fn directory(&self, at: u64) -> Result<Directory<'a>> {
        let (word, count_len) = (self.word as u64, self.count_len() as u64);
        let entry_len = 4 + 2 * word;
        let count = self
            .number(&self.part.read(at, count_len)?)
            .min(MOST_ENTRIES);
        let part = self.part.slice(at, count_len + count * entry_len + word);
        let mut entries = Vec::new();
        for index in 0..count {
            let entry = part.slice(count_len + index * entry_len, entry_len);
            if entry.len < entry_len {
                break;
            }
            let bytes = entry.read(0, entry_len)?;
            let unit = match self.number(&bytes[2..4]) {
                3 | 8 => 2,
                4 | 9 | 11 | 13 => 4,
                5 | 10 | 12 | 16..=18 => 8,
                _ => 1,
            };
            let (count, offset) = bytes[4..].split_at(self.word);
            let len = self.number(count).saturating_mul(unit);
            let values = if len <= word {
                entry.slice(4 + word, len)
            } else {
                self.part.slice(self.number(offset), len)
            };
            let tag = self.number(&bytes[..2]);
            entries.push(Entry {
                tag,
                bytes,
                unit,
                values,
            });
        }
        let next = self.number(&part.read(count_len + count * entry_len, word)?);
        Ok(Directory {
            part,
            entries,
            next,
        })
    }

    fn numbers(&self, entry: &Entry<'_>) -> Result<Vec<u64>> {
        let bytes = entry.values.read(0, MOST_ENTRIES)?;
        let numbers = bytes.chunks(entry.unit as usize);
        Ok(numbers.map(|bytes| self.number(bytes)).collect())
    }

    /// Writes a directory over the one that it was read from.
    fn rewrite(&self, directory: &Directory<'_>) -> Result<()> {
        let mut bytes = self.bytes(directory.entries.len() as u64, self.count_len());
        bytes.extend(directory.entries.iter().flat_map(|entry| &entry.bytes));
        bytes.extend(self.bytes(directory.next, self.word));
        bytes.resize(directory.part.len as usize, 0);
        directory.part.write(0, &bytes)
    }

    /// Lets `edit` change each directory, and goes on to those that it still points at.
    fn walk(&self, mut edit: impl FnMut(&mut Directory<'a>) -> Result<()>) -> Result<()> {
        let mut seen = BTreeSet::new();
        let mut ahead = vec![self.first()?];
        while let Some(at) = ahead.pop() {
            if at < 8 || !seen.insert(at) {
                continue;
            }
            let mut directory = self.directory(at)?;
            let before = (directory.entries.len(), directory.next);
            edit(&mut directory)?;
            ahead.push(directory.next);
            for entry in &directory.entries {
                if DIRECTORIES.contains(&entry.tag) {
                    ahead.extend(self.numbers(entry)?);
                }
                ensure!(ahead.len() + seen.len() < MOST_DIRECTORIES, MALFORMED);
            }
            if before != (directory.entries.len(), directory.next) {
                self.rewrite(&directory)?;
            }
        }
        Ok(())
    }

    fn blank_values(&self, entry: &Entry<'_>) -> Result<()> {
        if entry.tag == GPS {
            for at in self.numbers(entry)?.into_iter().filter(|&at| at >= 8) {
                let gps = self.directory(at)?;
                gps.entries
                    .iter()
                    .try_for_each(|entry| entry.values.blank())?;
                gps.part.blank()?;
            }
        }
        entry.values.blank()
    }
}

/// Keeps only the harmless tags of an EXIF block. Every other byte is blanked, and with that the
/// thumbnail and whatever an editor has left behind.
pub fn clean_embedded(block: Part<'_>) -> Result<()> {
    let part = block.after(if block.starts_with(b"Exif\0")? { 6 } else { 0 });
    let Some(tiff) = Tiff::open(part)? else {
        return part.blank();
    };
    let mut unused = RangeSet::new();
    let mut mark = |piece: Part<'_>, is_used| {
        let range = piece.start..piece.start + piece.len;
        match (range.is_empty(), is_used) {
            (true, _) => {}
            (false, true) => unused.remove(range),
            (false, false) => unused.insert(range),
        }
    };
    mark(part.after(2 * tiff.word as u64), false);
    tiff.walk(|directory| {
        directory.next = 0;
        directory.entries.retain(|entry| KEPT.contains(&entry.tag));
        mark(directory.part, true);
        for entry in &directory.entries {
            mark(entry.values, true);
        }
        Ok(())
    })?;
    (unused.into_iter()).try_for_each(|range| {
        part.slice(range.start - part.start, range.end - range.start)
            .blank()
    })
}

/// Cleans a TIFF file, or a camera's raw file that is built like one. Any other is left alone.
/// `clean_preview` is given each part of it that may be a JPEG.
pub fn clean_tiff(file: Part<'_>, clean_preview: fn(Part<'_>) -> Result<()>) -> Result<()> {
    let Some(tiff) = Tiff::open(file)? else {
        return Ok(());
    };
    tiff.walk(|directory| {
        let entries = &mut directory.entries;
        for entry in entries.extract_if(.., |entry| DROPPED.contains(&entry.tag)) {
            tiff.blank_values(&entry)?;
        }
        let values = |tag| {
            let entry = entries.iter().find(|entry| entry.tag == tag);
            entry.map_or(Ok(Vec::new()), |entry| tiff.numbers(entry))
        };
        // The pixels of a strip that is not compressed could begin like a JPEG.
        let is_compressed = matches!(values(0x0103)?[..], [6 | 7]);
        for &[offset, len] in &JPEGS[..if is_compressed { 2 } else { 1 }] {
            if let (&[offset], &[len]) = (&values(offset)?[..], &values(len)?[..]) {
                clean_preview(file.slice(offset, len))?;
            }
        }
        // Panasonic's preview is the value of a tag.
        let mut previews = entries.iter().filter(|entry| entry.tag == 0x002e);
        previews.try_for_each(|entry| clean_preview(entry.values))
    })
}
