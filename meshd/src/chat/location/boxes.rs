//! HEIC, AVIF, MP4 and QuickTime, which are trees of boxes (ISO/IEC 14496-12).

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::{MALFORMED, Part, big_endian, exif, jpeg};

/// The boxes that stay at the top of a file. Makers put their trailers in others.
const KEPT_AT_TOP: [&[u8]; 13] = [
    b"ftyp", b"meta", b"moov", b"mdat", b"moof", b"mfra", b"sidx", b"ssix", b"styp", b"emsg",
    b"prft", b"pdin", b"uuid",
];
/// The user data that stays: tags, chapters and a track's name.
const KEPT_USER_DATA: [&[u8]; 3] = [b"meta", b"chpl", b"name"];
/// The starts of the ids of XMP's box, and of the one with Canon's EXIF.
const XMP_UUID: &[u8] = b"\xbe\x7a\xcf\xcb";
const CANON_UUID: &[u8] = b"\x85\xc0\xb6\x87";
const EMPTY_XMP: &[u8] = b"<x:xmpmeta xmlns:x='adobe:ns:meta/'/>";
/// Real files nest the boxes that matter here five deep.
const DEPTH: u8 = 12;
const TABLE_BYTES: u64 = 1 << 20;

/// QuickTime's word for a box.
struct Atom<'a> {
    kind: [u8; 4],
    whole: Part<'a>,
    body: Part<'a>,
    is_cut_short: bool,
}

impl Atom<'_> {
    /// Turns it into free space.
    fn blank(&self) -> Result<()> {
        self.whole.write(4, b"free")?;
        self.body.blank()
    }
}

fn children(mut rest: Part<'_>) -> Result<Vec<Atom<'_>>> {
    let mut atoms = Vec::new();
    while rest.len >= 8 {
        let header = rest.read(0, 16)?;
        let (len, header_len) = match big_endian(&header[..4]) {
            0 => (rest.len, 8),
            1 => (big_endian(&header[8..]), 16),
            len => (len, 8),
        };
        if len < header_len {
            break;
        }
        let whole = rest.slice(0, len);
        atoms.push(Atom {
            kind: header[4..8].try_into()?,
            whole,
            body: whole.after(header_len),
            is_cut_short: len > rest.len,
        });
        rest = rest.after(len);
    }
    Ok(atoms)
}

/// Returns where the file ends.
pub fn clean(file: Part<'_>) -> Result<u64> {
    let atoms = children(file)?;
    // Without either it only begins like such a file, and has no metadata.
    if !(atoms.iter()).any(|atom| matches!(&atom.kind, b"moov" | b"meta")) {
        return Ok(file.len);
    }
    let mut end = 0;
    for atom in atoms {
        if KEPT_AT_TOP.contains(&&atom.kind[..]) {
            clean_atom(file, &atom, 0)?;
        } else if atom.is_cut_short {
            break;
        } else {
            atom.blank()?;
        }
        end += atom.whole.len;
    }
    Ok(end)
}

fn clean_atom(file: Part<'_>, atom: &Atom<'_>, depth: u8) -> Result<()> {
    ensure!(depth < DEPTH, MALFORMED);
    let inside = match &atom.kind {
        b"\xa9xyz" | b"loci" | b"XMP_" | b"xml " | b"CMT4" | b"free" => return atom.blank(),
        b"uuid" if atom.body.starts_with(XMP_UUID)? => return atom.blank(),
        b"uuid" if atom.body.starts_with(CANON_UUID)? => children(atom.body.after(16))?,
        b"moov" | b"trak" | b"mdia" | b"udta" | b"ilst" => children(atom.body)?,
        // QuickTime's has no version before its children.
        b"meta" if atom.body.after(4).starts_with(b"hdlr")? => children(atom.body)?,
        b"meta" => children(atom.body.after(4))?,
        _ => return Ok(()),
    };
    let find = |kind: &[u8; 4]| inside.iter().find(|child| child.kind == *kind);
    // Phones list the place among keys that say nothing of how the video is played.
    if find(b"keys").is_some() {
        return atom.blank();
    }
    if let (Some(kinds), Some(places)) = (find(b"iinf"), find(b"iloc")) {
        let data = find(b"idat").map(|data| data.body);
        clean_items(file, kinds.body, places.body, data)?;
    }
    for child in &inside {
        if atom.kind == *b"udta" && !KEPT_USER_DATA.contains(&&child.kind[..]) {
            child.blank()?;
        } else {
            clean_atom(file, child, depth + 1)?;
        }
    }
    Ok(())
}

/// The numbers of a table, in turn.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn next(&mut self, len: u64) -> Result<u64> {
        self.0
            .split_off(..len as usize)
            .map(big_endian)
            .context(MALFORMED)
    }
}

/// The kind of each item in an `iinf` box.
fn item_kinds(table: Part<'_>) -> Result<BTreeMap<u64, [u8; 4]>> {
    let header_len = if table.starts_with(&[0])? { 6 } else { 8 };
    let mut kinds = BTreeMap::new();
    for entry in children(table.after(header_len))? {
        let bytes = entry.body.read(0, 16)?;
        let mut fields = Fields(&bytes);
        let version = fields.next(4)? >> 24;
        let id = fields.next(if version > 2 { 4 } else { 2 })?;
        fields.next(2)?;
        // Before version 2 every item has a MIME type.
        let kind = if version < 2 {
            *b"mime"
        } else {
            (fields.next(4)? as u32).to_be_bytes()
        };
        kinds.insert(id, kind);
    }
    Ok(kinds)
}

/// Cleans the metadata of a HEIC or AVIF picture, whose `iloc` box says where each item lies: in
/// the `file`, or in the `data` of an `idat` box.
fn clean_items(
    file: Part<'_>,
    kinds: Part<'_>,
    places: Part<'_>,
    data: Option<Part<'_>>,
) -> Result<()> {
    let kinds = item_kinds(kinds)?;
    let table = places.read(0, TABLE_BYTES)?;
    let mut fields = Fields(&table);
    let version = fields.next(4)? >> 24;
    let sizes = fields.next(2)?;
    let [offset_len, length_len, base_len, index_len] =
        [12, 8, 4, 0].map(|shift| (sizes >> shift) & 15);
    let id_len = if version < 2 { 2 } else { 4 };
    for _ in 0..fields.next(id_len)? {
        let kind = kinds.get(&fields.next(id_len)?);
        let method = if version == 0 {
            0
        } else {
            fields.next(2)? & 15
        };
        let is_in_this_file = fields.next(2)? == 0;
        let base = fields.next(base_len)?;
        let extents = fields.next(2)?;
        for _ in 0..extents {
            file.step()?;
            fields.next(if version == 0 { 0 } else { index_len })?;
            let at = base.saturating_add(fields.next(offset_len)?);
            let len = Some(fields.next(length_len)?).filter(|&len| len > 0);
            let Some(kind @ (b"Exif" | b"mime" | b"jpeg")) = kind.filter(|_| is_in_this_file)
            else {
                continue;
            };
            let source = [Some(file), data].get(method as usize).copied().flatten();
            let item = source
                .context(MALFORMED)?
                .slice(at, len.unwrap_or(u64::MAX));
            match kind {
                b"jpeg" => jpeg::clean_nested(item)?,
                // Orientation and colour are in boxes of their own, so this loses neither.
                _ if extents > 1 => item.blank()?,
                b"Exif" => exif::clean_embedded(item.after(4 + big_endian(&item.read(0, 4)?)))?,
                _ => item.fill(b' ').and_then(|()| item.write(0, EMPTY_XMP))?,
            }
        }
    }
    Ok(())
}
