//! Small files of each format, with a place wherever one can be.

use std::io::{Read, Seek, Write};

use proptest::prelude::*;

const PLACE: &[u8] = b"BEHIND-THE-BARN\0";
const PIXELS: &[u8] = b"the pixels";
const PROFILE: &[u8] = b"the colour profile";
/// The entry that turns a picture by a quarter.
const TURNED: &[u8] = b"\x01\x12\0\x03\0\0\0\x01\0\x06\0\0";

fn try_strip(bytes: &[u8], name: &str) -> anyhow::Result<Vec<u8>> {
    let mut file = tempfile::tempfile_in("/dev/shm").or_else(|_| tempfile::tempfile())?;
    file.write_all(bytes)?;
    super::strip(&file, name)?;
    let mut stripped = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut stripped)?;
    Ok(stripped)
}

fn has(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|found| found == part)
}

#[track_caller]
fn assert_cleans(file: &[u8], kept: &[&[u8]]) -> Vec<u8> {
    let clean = try_strip(file, "photo").unwrap();
    assert!(
        has(file, PLACE) && !has(&clean, PLACE),
        "{}",
        clean.escape_ascii()
    );
    for part in kept {
        assert!(has(&clean, part), "{} is lost", part.escape_ascii());
    }
    assert_eq!(try_strip(&clean, "photo").unwrap(), clean);
    clean
}

fn entry(tag: u16, kind: u16, count: usize, value: usize) -> Vec<u8> {
    let [count, value] = [count, value].map(|number| (number as u32).to_be_bytes());
    [&tag.to_be_bytes()[..], &kind.to_be_bytes(), &count, &value].concat()
}

/// It has a place in its GPS directory, in its XMP, and in its preview.
fn tiff() -> Vec<u8> {
    let (gps, len) = (8 + 2 + 5 * 12 + 4, PLACE.len());
    let values = gps + 2 + 12 + 4;
    let preview = [b"\xff\xd8", &segment(0xe1, PLACE)[..], b"\xff\xd9"].concat();
    [
        &b"MM\0*\0\0\0\x08\0\x05"[..],
        TURNED,
        &entry(0x0201, 4, 1, values + 2 * len),
        &entry(0x0202, 4, 1, preview.len()),
        &entry(0x02bc, 1, len, values + len),
        &entry(0x8825, 4, 1, gps),
        b"\0\0\0\0\0\x01",
        &entry(0x12, 2, len, values),
        b"\0\0\0\0",
        PLACE,
        PLACE,
        &preview,
    ]
    .concat()
}

fn segment(marker: u8, body: &[u8]) -> Vec<u8> {
    [
        &[0xff, marker][..],
        &(body.len() as u16 + 2).to_be_bytes(),
        body,
    ]
    .concat()
}

fn jpeg() -> Vec<u8> {
    [
        &b"\xff\xd8"[..],
        &segment(0xe1, &[b"Exif\0\0", &tiff()[..], PLACE].concat()),
        &segment(0xe1, &[b"http://ns.adobe.com/xap/1.0/\0", PLACE].concat()),
        &segment(0xe2, &[b"ICC_PROFILE\0", PROFILE].concat()),
        &segment(0xed, PLACE),
        &segment(0xda, b"scan"),
        b"\xff\0\xff\xd0",
        &segment(0xfe, PLACE),
        &segment(0xda, b"scan"),
        PIXELS,
        b"\xff\xd9",
        PLACE,
    ]
    .concat()
}

fn png_chunk(kind: &[u8], body: &[u8]) -> Vec<u8> {
    let crc = crc32fast::hash(&[kind, body].concat());
    [
        &(body.len() as u32).to_be_bytes(),
        kind,
        body,
        &crc.to_be_bytes(),
    ]
    .concat()
}

fn png() -> Vec<u8> {
    [
        &b"\x89PNG\r\n\x1a\n"[..],
        &png_chunk(b"iCCP", PROFILE),
        &png_chunk(b"eXIf", &tiff()),
        &png_chunk(b"IDAT", PIXELS),
        &png_chunk(b"iTXt", PLACE),
        &png_chunk(b"IEND", b""),
        PLACE,
    ]
    .concat()
}

fn webp() -> Vec<u8> {
    let chunk = |kind: &[u8], body: &[u8]| {
        [
            kind,
            &(body.len() as u32).to_le_bytes(),
            body,
            &b"\0"[..body.len() % 2],
        ]
        .concat()
    };
    let chunks = [
        &b"WEBP"[..],
        &chunk(b"VP8X", b"\x2c\0\0\0\0\0\0\0\0\0"),
        &chunk(b"ICCP", PROFILE),
        &chunk(b"VP8 ", &[PIXELS, b"!"].concat()),
        &chunk(b"EXIF", &tiff()),
        &chunk(b"XMP ", PLACE),
    ];
    [&chunk(b"RIFF", &chunks.concat()), PLACE].concat()
}

fn atom(kind: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32 + 8).to_be_bytes(), kind, &body].concat()
}

fn heic() -> Vec<u8> {
    let start = atom(b"ftyp", &[b"heic"]);
    let exif = [b"\0\0\0\x06Exif\0\0", &tiff()[..]].concat();
    let info = |id, kind: &[u8]| atom(b"infe", &[&[2, 0, 0, 0, 0, id, 0, 0], kind, b"\0"]);
    let place = |id, method, at: usize, len: usize| {
        let [at, len] = [at, len].map(|number| (number as u32).to_be_bytes());
        [&[0, id, 0, method, 0, 0, 0, 1][..], &at, &len].concat()
    };
    let pixels_at = start.len() + 8;
    let places = [
        place(1, 0, pixels_at, PIXELS.len()),
        place(2, 0, pixels_at + PIXELS.len(), exif.len()),
        place(3, 1, 0, PLACE.len()),
    ];
    let kinds = [info(1, b"hvc1"), info(2, b"Exif"), info(3, b"mime")];
    let meta = [
        atom(b"iinf", &[b"\0\0\0\0\0\x03", &kinds.concat()]),
        atom(b"iloc", &[b"\x01\0\0\0\x44\0\0\x03", &places.concat()]),
        atom(b"iprp", &[PROFILE]),
        atom(b"idat", &[PLACE]),
    ];
    let meta = atom(b"meta", &[b"\0\0\0\0", &meta.concat()]);
    [
        start,
        atom(b"mdat", &[PIXELS, &exif]),
        meta,
        atom(b"sefd", &[PLACE]),
    ]
    .concat()
}

fn video() -> Vec<u8> {
    let list = atom(b"ilst", &[&atom(b"\0\0\0\x01", &[PLACE])]);
    let keyed = atom(b"meta", &[&atom(b"hdlr", &[]), &atom(b"keys", &[]), &list]);
    let user_data = atom(b"udta", &[&atom(b"\xa9xyz", &[PLACE])]);
    let track = atom(b"trak", &[&atom(b"tkhd", &[PROFILE]), &user_data]);
    let movie = atom(b"moov", &[&track, &user_data, &keyed]);
    [atom(b"ftyp", &[b"qt  "]), atom(b"mdat", &[PIXELS]), movie].concat()
}

#[test]
fn a_jpeg_keeps_its_pixels_colour_and_orientation_and_ends_with_its_picture() {
    assert!(assert_cleans(&jpeg(), &[PIXELS, PROFILE, TURNED]).ends_with(b"pixels\xff\xd9"));
    let cut_short = &jpeg()[..jpeg().len() - PLACE.len() - 2];
    assert_cleans(cut_short, &[PIXELS]);
}

#[test]
fn a_png_keeps_the_same_and_its_checksums_are_right() {
    let clean = assert_cleans(&png(), &[PIXELS, PROFILE, TURNED]);
    let mut rest = &clean[8..];
    while !rest.is_empty() {
        let len = super::big_endian(&rest[..4]) as usize;
        let chunk = png_chunk(&rest[4..8], &rest[8..8 + len]);
        rest = rest.strip_prefix(&chunk[..]).unwrap();
    }
}

#[test]
fn webp_heic_tiff_and_video_lose_only_their_place() {
    assert_cleans(&webp(), &[PIXELS, PROFILE, TURNED, b"VP8X\x0a\0\0\0\x28"]);
    assert_cleans(&heic(), &[PIXELS, PROFILE, TURNED]);
    assert_cleans(&[&tiff(), PIXELS].concat(), &[PIXELS, TURNED]);
    assert_eq!(
        assert_cleans(&video(), &[PIXELS, PROFILE]).len(),
        video().len()
    );
}

#[test]
fn other_files_and_the_frames_of_a_video_of_jpegs_stay() {
    for file in [
        &b""[..],
        b"II",
        b"The free lunch is BEHIND-THE-BARN",
        b"%PDF-1.7 \xff\xd8\xff\xe1",
    ] {
        assert_eq!(try_strip(file, "photo.jpg").unwrap(), file);
    }
    let frames = try_strip(&jpeg(), "").unwrap().repeat(3);
    assert_eq!(try_strip(&frames, "gate.MJPG").unwrap(), frames);
}

#[test]
fn a_jpeg_with_junk_between_its_segments_loses_its_place_too() {
    let exif = segment(0xe1, &[b"Exif\0\0", &tiff()[..]].concat());
    let start = [b"\xff\xd8", &segment(0xe0, b"JFIF\0")[..], b"junk"].concat();
    assert_cleans(&[&start, &exif, PIXELS].concat(), &[PIXELS, TURNED]);
}

#[test]
fn data_that_only_begins_like_a_picture_stays() {
    let starts: [&[u8]; 6] = [
        b"\xff\xd8\xff\xe0",
        b"\xff\xd8\xff\xe0\0\x07JFIF\0",
        b"\x89PNG\r\n\x1a\n",
        b"RIFF\0\0\0\0WEBP",
        b"\0\0\0\x0cftypisom",
        b"II*\0",
    ];
    for (seed, start) in (0..60).zip(starts.iter().cycle()) {
        let mut file = vec![0; 200_000];
        meshcore::Random::insecure(seed).fill(&mut file);
        file[..start.len()].copy_from_slice(start);
        assert!(try_strip(&file, "").unwrap() == file, "{seed}");
    }
}

#[test]
fn a_picture_whose_metadata_cannot_be_found_is_refused() {
    let mut file = heic();
    let table = file.windows(4).position(|kind| kind == b"iloc").unwrap();
    file[table + 11] = 9;
    let refusal = try_strip(&file, "").unwrap_err();
    assert!(refusal.to_string().contains("--keep-location"));
}

proptest! {
    #[test]
    fn a_spoiled_file_is_refused_or_gets_no_longer(
        mut file in prop::sample::select(vec![jpeg(), png(), webp(), heic(), tiff(), video()]),
        changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..12),
    ) {
        for (at, byte) in changes {
            *at.get_mut(&mut file) = byte;
        }
        prop_assert!(try_strip(&file, "").map_or(true, |clean| clean.len() <= file.len()));
    }
}
