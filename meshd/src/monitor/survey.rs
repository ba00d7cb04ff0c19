//! The site survey: whether the spot where a host stands is good for a relay.

use serde::{Deserialize, Serialize};

use super::views::Neighbor;

/// The estimated speed of a link that holds calls through fades, and of one that is of some use.
const STRONG_MBPS: f64 = 10.0;
const USABLE_MBPS: f64 = 3.0;
/// A fast link that loses more than this is in and out of fades.
const STRONG_QUALITY_PERCENT: u8 = 70;

/// Part of the JSON interface, from the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grade {
    None,
    Poor,
    Fair,
    Good,
}

/// Part of the JSON interface.
#[derive(Serialize, Deserialize)]
pub struct Survey {
    /// This host's title.
    pub host: String,
    pub grade: Grade,
    pub verdict: String,
    /// The best link to each neighbour, the best first.
    pub neighbors: Vec<SurveyedLink>,
}

#[derive(Serialize, Deserialize)]
pub struct SurveyedLink {
    pub name: String,
    pub title: String,
    pub grade: Grade,
    pub signal_dbm: Option<i8>,
    pub quality_percent: u8,
    pub mbps: f64,
}

impl From<Neighbor> for SurveyedLink {
    fn from(link: Neighbor) -> Self {
        let mbps = link.mbps.filter(|_| !link.stalled).unwrap_or(0.0);
        let grade = if link.stalled {
            Grade::None
        } else if mbps >= STRONG_MBPS && link.quality_percent >= STRONG_QUALITY_PERCENT {
            Grade::Good
        } else if mbps >= USABLE_MBPS {
            Grade::Fair
        } else {
            Grade::Poor
        };
        Self {
            name: link.name,
            title: link.title,
            grade,
            signal_dbm: link.signal_dbm,
            quality_percent: link.quality_percent,
            mbps,
        }
    }
}

impl Survey {
    /// A relay joins hosts, so its second best link decides. Links over the internet say nothing of
    /// the spot.
    pub fn new(host: String, links: Vec<Neighbor>) -> Self {
        let in_range = links.into_iter().filter(|link| !link.is_distant());
        let mut neighbors: Vec<_> = in_range.map(SurveyedLink::from).collect();
        neighbors.sort_by(|a, b| b.grade.cmp(&a.grade).then(b.mbps.total_cmp(&a.mbps)));
        let mut listed = std::collections::BTreeSet::new();
        neighbors.retain(|link| listed.insert(link.name.clone()));
        let grade_of = |rank: usize| neighbors.get(rank).map_or(Grade::None, |link| link.grade);
        let title = |rank: usize| &neighbors[rank].title;
        let (grade, verdict) = match (grade_of(0), grade_of(1)) {
            (Grade::None, _) => (
                Grade::None,
                "No neighbour here. Walk back toward the nearest host.".to_owned(),
            ),
            (Grade::Poor, _) => (
                Grade::Poor,
                format!("Poor spot. Move toward {}, or raise the antenna.", title(0)),
            ),
            (_, Grade::Good) => (
                Grade::Good,
                format!(
                    "Good spot. The links to {} and {} are strong.",
                    title(0),
                    title(1)
                ),
            ),
            (Grade::Good, Grade::None) => (
                Grade::Fair,
                format!(
                    "Fair spot. The link to {} is strong, but it is the only one.",
                    title(0)
                ),
            ),
            (Grade::Good, _) => (
                Grade::Fair,
                format!(
                    "Fair spot. Only the link to {} is strong. Try nearer to {}.",
                    title(0),
                    title(1)
                ),
            ),
            (Grade::Fair, _) => (
                Grade::Fair,
                format!(
                    "Fair spot for chat, but calls may break up. Try nearer to {}.",
                    title(0)
                ),
            ),
        };
        Self {
            host,
            grade,
            verdict,
            neighbors,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spot_is_good_only_with_strong_links_to_two_different_hosts_in_range() {
        let link = |&(name, interface, mbps): &(&str, &str, f64)| {
            let view = serde_json::json!({
                "name": name, "title": name, "id": "0".repeat(16), "interface": interface, "address": "::1",
                "stalled": mbps == 0.0, "quality_percent": 90, "inbound_percent": 90, "outbound_percent": 90,
                "cost": 1.0, "rtt_ms": 1.0, "cipher": meshcore::Cipher::Aes256Gcm, "mbps": mbps,
            });
            serde_json::from_value(view).unwrap()
        };
        for (links, grade, words) in [
            (&[][..], Grade::None, "No neighbour"),
            (
                &[("a", "wlan0", 0.0), ("b", "distant", 50.0)],
                Grade::None,
                "No neighbour",
            ),
            (
                &[("a", "wlan0", 1.0), ("b", "wlan0", 2.0)],
                Grade::Poor,
                "toward b",
            ),
            (
                &[("a", "wlan0", 5.0), ("b", "wlan0", 4.0)],
                Grade::Fair,
                "calls may break up",
            ),
            (
                &[("a", "wlan0", 20.0), ("a", "wlan1", 20.0)],
                Grade::Fair,
                "the only one",
            ),
            (
                &[("a", "wlan0", 2.0), ("b", "wlan0", 20.0)],
                Grade::Fair,
                "nearer to a",
            ),
            (
                &[("a", "wlan0", 10.0), ("b", "wlan0", 20.0)],
                Grade::Good,
                "b and a",
            ),
        ] {
            let survey = Survey::new(String::new(), links.iter().map(link).collect());
            assert!(
                survey.grade == grade && survey.verdict.contains(words),
                "{}",
                survey.verdict
            );
        }
    }
}
