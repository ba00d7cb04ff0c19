//! Taking the location out of a photo or a video, without decoding it.
//!
//! Metadata is overwritten where it lies, so every offset in the file stays right and a large file
//! needs no memory. What follows the end of the picture is cut off.

mod boxes;
mod chunks;
mod exif;
mod jpeg;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};

/// The reads and writes for one file, and the bytes that they may cover beside a few passes over
/// it. No camera's file needs as many, but one that points at itself would.
const STEPS: u32 = 500_000;
const PASSES: u64 = 8;
const BLOCK: u64 = 4096;
const MALFORMED: &str = "its metadata is malformed";

/// A file, and the work that may still be done on it.
struct Picture<'a> {
    file: &'a File,
    steps: Cell<u32>,
    written: Cell<u64>,
    len: u64,
}

/// A stretch of the file. Offsets count from its start.
#[derive(Clone, Copy)]
struct Part<'a> {
    picture: &'a Picture<'a>,
    start: u64,
    len: u64,
}

impl Part<'_> {
    /// As much of that stretch as lies within this one.
    fn slice(self, at: u64, len: u64) -> Self {
        let at = at.min(self.len);
        Self {
            start: self.start + at,
            len: len.min(self.len - at),
            ..self
        }
    }

    fn after(self, at: u64) -> Self {
        self.slice(at, u64::MAX)
    }

    fn step(self) -> Result<()> {
        let Picture {
            steps,
            written,
            len,
            ..
        } = self.picture;
        steps.set(steps.get() + 1);
        ensure!(
            steps.get() < STEPS && written.get() <= PASSES * len,
            MALFORMED
        );
        Ok(())
    }

    /// Up to `len` bytes.
    fn read(self, at: u64, len: u64) -> Result<Vec<u8>> {
        self.step()?;
        let part = self.slice(at, len);
        let mut bytes = vec![0; part.len as usize];
        self.picture.file.read_exact_at(&mut bytes, part.start)?;
        Ok(bytes)
    }

    fn starts_with(self, bytes: &[u8]) -> Result<bool> {
        Ok(self.read(0, bytes.len() as u64)? == bytes)
    }

    /// Writes as many of the `bytes` as fit.
    fn write(self, at: u64, bytes: &[u8]) -> Result<()> {
        self.step()?;
        let part = self.slice(at, bytes.len() as u64);
        let Picture { file, written, .. } = self.picture;
        written.set(written.get() + part.len);
        Ok(file.write_all_at(&bytes[..part.len as usize], part.start)?)
    }

    fn fill(self, byte: u8) -> Result<()> {
        let block = [byte; BLOCK as usize];
        (0..self.len)
            .step_by(block.len())
            .try_for_each(|at| self.write(at, &block))
    }

    fn blank(self) -> Result<()> {
        self.fill(0)
    }
}

fn big_endian(bytes: &[u8]) -> u64 {
    (bytes.iter()).fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

fn little_endian(bytes: &[u8]) -> u64 {
    (bytes.iter().rev()).fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

/// Returns the length that the file should have.
fn clean(whole: Part<'_>, name: &str) -> Result<u64> {
    let magic = whole.read(0, 12)?;
    let name = name.to_lowercase();
    match &magic[..] {
        // Only its name tells a video of JPEG frames from a photo with previews behind it.
        [0xff, 0xd8, 0xff, ..] if name.ends_with(".mjpeg") || name.ends_with(".mjpg") => {
            let mut rest = whole;
            while rest.len > 0 {
                rest = rest.after(jpeg::clean(rest)?);
            }
            Ok(whole.len)
        }
        [0xff, 0xd8, 0xff, ..] => jpeg::clean(whole),
        [0x89, b'P', b'N', b'G', b'\r', b'\n', 0x1a, b'\n', ..] => chunks::clean_png(whole),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P'] => chunks::clean_webp(whole),
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => boxes::clean(whole),
        _ => exif::clean_tiff(whole, jpeg::clean_nested).map(|()| whole.len),
    }
}

/// Leaves a file of any other kind as it is.
pub fn strip(file: &File, name: &str) -> Result<()> {
    let len = file.metadata()?.len();
    let picture = Picture {
        file,
        steps: Cell::new(0),
        written: Cell::new(0),
        len,
    };
    let whole = Part {
        picture: &picture,
        start: 0,
        len,
    };
    let end = clean(whole, name).context(
        "cannot take the location out of the file; `meshd chat share --keep-location` sends it as it is",
    )?;
    file.set_len(end.min(len))?;
    Ok(file.sync_data()?)
}
