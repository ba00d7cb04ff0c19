//! QR codes for a page to draw.

use anyhow::{Context, Result};
use qrcode::{Color, EcLevel, QrCode};
use serde::Serialize;

#[derive(Serialize)]
pub struct Code {
    /// Modules along one side.
    size: usize,
    /// The dark ones, as an SVG path.
    path: String,
}

impl Code {
    pub fn of(text: &str) -> Result<Self> {
        let code = QrCode::with_error_correction_level(text, EcLevel::M)
            .context("that is too long for a QR code")?;
        let size = code.width();
        let dark = code
            .into_colors()
            .into_iter()
            .enumerate()
            .filter(|(_, color)| *color == Color::Dark);
        Ok(Self {
            size,
            path: dark
                .map(|(at, _)| format!("M{} {}h1v1h-1z", at % size, at / size))
                .collect(),
        })
    }
}

/// What a phone's camera takes as an offer to join a network.
pub fn wifi(ssid: &str, passphrase: &str) -> String {
    let escape = |text: &str| {
        ["\\", ";", ",", ":", "\""]
            .iter()
            .fold(text.to_owned(), |text, special| {
                text.replace(special, &format!("\\{special}"))
            })
    };
    let security = if passphrase.is_empty() {
        "T:nopass".to_owned()
    } else {
        format!("T:WPA;P:{}", escape(passphrase))
    };
    format!("WIFI:S:{};{security};;", escape(ssid))
}

#[cfg(test)]
mod tests {
    #[test]
    fn separators_in_a_name_or_passphrase_are_escaped() {
        assert_eq!(super::wifi("a;b", ""), r"WIFI:S:a\;b;T:nopass;;");
        assert_eq!(
            super::wifi("fair", r"x\:y"),
            r"WIFI:S:fair;T:WPA;P:x\\\:y;;"
        );
    }
}
