//! Means over seeds, and the forms that they are printed in.

use meshcore::Scheme;
use meshcore::sim::Measurement;
use serde_json::{Map, Value, json};

use crate::text::table::align_rows;

/// The table's columns: a figure's name in JSON, and its heading.
pub const COLUMNS: [(&str, &str); 13] = [
    ("loss_percent", "LOSS %"),
    ("connected_loss_percent", "IF CONNECTED"),
    ("multicast_loss_percent", "MULTICAST"),
    ("mean_delay_ms", "DELAY ms"),
    ("discoveries_per_s", "DISCOVERIES/s"),
    ("control_packets_per_s", "CONTROL/s"),
    ("control_bytes_per_node_s", "B/s A NODE"),
    ("air_percent", "AIR %"),
    ("links_per_node", "LINKS"),
    ("routes_per_node", "ROUTES"),
    ("directory_complete_s", "COMPLETE s"),
    ("lost_or_late_percent", "LOST OR LATE %"),
    ("p99_delay_ms", "P99 ms"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    /// Half the width of the 95 % confidence interval, given several seeds.
    pub margin: Option<f64>,
}

/// The 97.5th percentile of Student's t.
fn student(freedom: usize) -> f64 {
    const TABLE: [f64; 10] = [
        12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228,
    ];
    // Beyond the table, the first terms of the expansion around the normal distribution.
    TABLE
        .get(freedom - 1)
        .copied()
        .unwrap_or(1.96 + 2.372 / freedom as f64 + 2.823 / (freedom * freedom) as f64)
}

impl Estimate {
    fn of(samples: &[f64]) -> Self {
        let count = samples.len() as f64;
        let mean = samples.iter().sum::<f64>() / count;
        let variance = samples
            .iter()
            .map(|sample| (sample - mean).powi(2))
            .sum::<f64>()
            / (count - 1.0);
        Self {
            mean,
            margin: (samples.len() > 1)
                .then(|| student(samples.len() - 1) * (variance / count).sqrt()),
        }
    }
}

pub struct Point {
    pub scheme: Scheme,
    /// Of the swept key.
    pub value: Option<f64>,
    /// Only the figures that every seed gave.
    figures: Vec<(String, Estimate)>,
}

impl Point {
    pub fn new(
        scheme: Scheme,
        value: Option<f64>,
        outcomes: impl Iterator<Item = Measurement>,
    ) -> Self {
        let runs: Vec<Value> = outcomes.map(|outcome| json!(outcome)).collect();
        let estimate = |name: &String| {
            Some((
                name.clone(),
                Estimate::of(
                    &runs
                        .iter()
                        .map(|run| run[name].as_f64())
                        .collect::<Option<Vec<_>>>()?,
                ),
            ))
        };
        Self {
            scheme,
            value,
            figures: runs[0]
                .as_object()
                .into_iter()
                .flat_map(Map::keys)
                .filter_map(estimate)
                .collect(),
        }
    }

    pub fn figure(&self, name: &str) -> Option<Estimate> {
        self.figures
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, estimate)| *estimate)
    }

    fn to_json(&self, key: Option<&str>) -> Map<String, Value> {
        let mut object = Map::from_iter([("routing".to_owned(), json!(self.scheme))]);
        object.extend(key.map(|key| (key.to_owned(), json!(self.value))));
        for (name, estimate) in &self.figures {
            object.insert(name.clone(), json!(estimate.mean));
            object.extend(
                estimate
                    .margin
                    .map(|margin| (format!("{name}_ci95"), json!(margin))),
            );
        }
        object
    }
}

pub fn json(key: Option<&str>, points: &[Point]) -> Value {
    match (key, points) {
        (None, [only]) => only.to_json(None).into(),
        _ => points.iter().map(|point| point.to_json(key)).collect(),
    }
}

pub fn csv(key: Option<&str>, points: &[Point]) -> String {
    let rows: Vec<_> = points.iter().map(|point| point.to_json(key)).collect();
    let header: Map<_, _> = rows
        .iter()
        .flatten()
        .map(|(name, _)| (name.clone(), json!(name)))
        .collect();
    let cell = |value: Option<&Value>| {
        value.map_or(String::new(), |json| {
            json.as_f64()
                .map_or(json.as_str().unwrap_or_default().into(), |number| {
                    format!("{number:.4}")
                })
        })
    };
    let line = |row: &Map<_, _>| {
        header
            .keys()
            .map(|name| cell(row.get(name)))
            .collect::<Vec<_>>()
            .join(",")
            + "\n"
    };
    [&header].into_iter().chain(&rows).map(line).collect()
}

pub fn table(key: Option<&str>, points: &[Point]) -> String {
    let repeats_loss = |name| {
        name == "connected_loss_percent"
            && points
                .iter()
                .all(|point| point.figure(name) == point.figure("loss_percent"))
    };
    let columns: Vec<_> = COLUMNS
        .iter()
        .filter(|(name, _)| {
            !repeats_loss(*name) && points.iter().any(|point| point.figure(name).is_some())
        })
        .collect();
    let cell = |estimate: Estimate| {
        let decimals = if estimate.mean < 10.0 {
            2
        } else {
            usize::from(estimate.mean < 100.0)
        };
        format!(
            "{:.decimals$}{}",
            estimate.mean,
            estimate
                .margin
                .map_or(String::new(), |margin| format!(" ±{margin:.decimals$}"))
        )
    };
    let heading = key
        .map(str::to_uppercase)
        .into_iter()
        .chain(["ROUTING".into()])
        .chain(columns.iter().map(|&&(_, heading)| heading.to_owned()));
    let row = |point: &Point| {
        let figures = columns
            .iter()
            .map(|(name, _)| point.figure(name).map_or("-".to_owned(), cell));
        point
            .value
            .map(|value| value.to_string())
            .into_iter()
            .chain([point.scheme.to_string()])
            .chain(figures)
            .collect()
    };
    align_rows(
        [heading.collect()]
            .into_iter()
            .chain(points.iter().map(row)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_is_students() {
        let Estimate { mean, margin } = Estimate::of(&[1.0, 2.0, 3.0]);
        assert!(mean == 2.0 && (margin.unwrap() - 2.484).abs() < 0.001);
        assert!((student(30) - 2.042).abs() < 0.001 && Estimate::of(&[1.0]).margin.is_none());
    }
}
