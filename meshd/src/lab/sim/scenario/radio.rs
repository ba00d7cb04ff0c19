//! The radio and the fading that a scenario describes.

use anyhow::{Result, ensure};
use meshcore::sim::{Environment, Fading, Radio};

use super::Scenario;
use crate::lab::sim::preset::Preset;
use crate::lab::sim::within;

impl Scenario {
    pub(super) fn preset(&self) -> Preset {
        self.radio.map(|choice| choice.0).unwrap_or_default()
    }

    pub(super) fn radio(&self) -> Result<Radio> {
        let preset = self.preset().radio();
        let rate = |key, given: Option<f64>, default| {
            within(key, given.unwrap_or(default), 0.01, 10_000.0)
        };
        Ok(Radio {
            rts_above: self.rts_above.unwrap_or(preset.rts_above),
            range_m: within(
                "range",
                self.range.unwrap_or(preset.range_m),
                1.0,
                100_000.0,
            )?,
            unicast_mbps: rate("unicast_mbps", self.unicast_mbps, preset.unicast_mbps)?,
            broadcast_mbps: rate("broadcast_mbps", self.broadcast_mbps, preset.broadcast_mbps)?,
            ..preset
        })
    }

    pub(super) fn environment(&self) -> Result<Environment> {
        let mut environment = self.preset().environment();
        environment.driver = self.driver.map_or(environment.driver, |choice| choice.0);
        environment.signal_bias_db = within("signal_bias", self.signal_bias, -30.0, 30.0)? as f32;
        let is_described = self
            .shadowing
            .or(self.nakagami)
            .or(self.path_loss_exponent)
            .is_some();
        // A graph's qualities were measured, so they have the fading in them.
        let preset_fades = environment.fading.is_some() && self.topology.is_none();
        let fades = self.fading.unwrap_or(is_described || preset_fades);
        ensure!(
            fades || !is_described,
            "shadowing, nakagami and path_loss_exponent need fading; remove `fading = false`"
        );
        ensure!(
            !fades || self.topology.is_none(),
            "a topology has no distances, so its links cannot fade; remove fading, shadowing, nakagami and path_loss_exponent"
        );
        environment.fading = fades.then(|| self.fading()).transpose()?;
        Ok(environment)
    }

    fn fading(&self) -> Result<Fading> {
        let mut fading = Fading::default();
        if let Some(db) = self.shadowing {
            fading.shadowing_db = within("shadowing", db, 0.0, 20.0)? as f32;
        }
        if let Some(m) = self.nakagami {
            ensure!(m.fract() == 0.0, "nakagami must be a whole number, not {m}");
            fading.nakagami_m = within("nakagami", m, 0.0, 20.0)? as u8;
        }
        if let Some(exponent) = self.path_loss_exponent {
            fading.path_loss_exponent = within("path_loss_exponent", exponent, 2.0, 6.0)? as f32;
        }
        Ok(fading)
    }
}
