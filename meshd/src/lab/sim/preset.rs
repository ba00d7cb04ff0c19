//! The radios that a scenario can name.

use meshcore::sim::{Driver, Environment, Fading, Radio};
use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preset {
    Paper,
    Wifi,
    #[default]
    Field,
    Pi,
}

impl Preset {
    pub fn radio(self) -> Radio {
        match self {
            Self::Paper => Radio::PAPER,
            Self::Wifi => Radio::WIFI,
            Self::Field => Radio::FIELD,
            Self::Pi => Radio::PI,
        }
    }

    pub fn environment(self) -> Environment {
        Environment {
            fading: matches!(self, Self::Field | Self::Pi).then(Fading::default),
            driver: if self == Self::Pi {
                Driver::None
            } else {
                Driver::Full
            },
            ..Environment::default()
        }
    }
}
