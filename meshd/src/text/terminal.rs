//! What commands print: lines, JSON and tables, all safe for a terminal.

use std::io::Write;

use anyhow::Result;
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

use crate::text;

/// Like `println!`, but it is no error if the reader has closed the pipe, as `head` does.
pub fn say(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(anyhow::anyhow!("cannot write the output: {error}"))
        }
        _ => Ok(()),
    }
}

/// Draws a QR code on standard error. The colours are explicit, since a scanner needs dark on
/// light.
pub fn show_code(text: &str) -> Result<()> {
    let code = QrCode::with_error_correction_level(text, EcLevel::L)?;
    for line in code.render::<Dense1x2>().build().lines() {
        eprintln!("\x1b[30;107m{line}\x1b[0m");
    }
    Ok(())
}

/// JSON that is safe on a terminal too: what [`text::printable`] would hide is written as an
/// escape.
pub fn json(value: &impl serde::Serialize, pretty: bool) -> Result<String> {
    let text = if pretty {
        serde_json::to_string_pretty(value)
    } else {
        serde_json::to_string(value)
    }?;
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c != '\n' && text::is_hidden(c) {
            safe += &format!("\\u{:04x}", u32::from(c))
        } else {
            safe.push(c)
        }
    }
    Ok(safe)
}
