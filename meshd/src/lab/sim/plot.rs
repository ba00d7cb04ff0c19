//! A sweep as four panels of SVG.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::report::Point;

const PANELS: [(&str, &str); 4] = [
    ("loss_percent", "Packets lost, %"),
    ("mean_delay_ms", "Mean delay, ms"),
    ("discoveries_per_s", "Route requests a second"),
    ("control_packets_per_s", "Control packets a second"),
];
/// Okabe and Ito's colours, which readers with any colour vision can tell apart.
const COLORS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(120, 120, 120),
];

pub fn draw(path: &Path, key: &str, points: &[Point]) -> Result<()> {
    let page = SVGBackend::new(path, (900, 620)).into_drawing_area();
    page.fill(&WHITE)?;
    let values = || points.iter().filter_map(|point| point.value);
    let least = values().fold(f64::MAX, f64::min);
    let most = values().fold(f64::MIN, f64::max);
    let pad = ((most - least) / 20.0).max(0.01);
    let schemes: Vec<_> = points
        .iter()
        .take_while(|point| point.value == points[0].value)
        .map(|point| point.scheme)
        .collect();
    for (index, (panel, (name, title))) in page.split_evenly((2, 2)).iter().zip(PANELS).enumerate()
    {
        let top = points
            .iter()
            .filter_map(|point| point.figure(name))
            .map(|figure| figure.mean + figure.margin.unwrap_or(0.0))
            .fold(0.01, f64::max);
        let mut chart = (ChartBuilder::on(panel)
            .caption(title, ("sans-serif", 18))
            .margin(12))
        .x_label_area_size(38)
        .y_label_area_size(52)
        .build_cartesian_2d(least - pad..most + pad, 0.0..top * 1.05)?;
        let short = |value: &f64| ((value * 1000.0).round() / 1000.0).to_string();
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .x_desc(key)
            .label_style(("sans-serif", 14))
            .x_label_formatter(&short)
            .y_label_formatter(&short)
            .y_labels(6)
            .draw()?;
        for (&scheme, color) in schemes.iter().zip(COLORS) {
            let series = || {
                points
                    .iter()
                    .filter(|point| point.scheme == scheme)
                    .filter_map(|point| Some((point.value?, point.figure(name)?)))
            };
            let line = LineSeries::new(
                series().map(|(x, figure)| (x, figure.mean)),
                color.stroke_width(2),
            );
            let sample =
                move |(x, y)| PathElement::new([(x, y), (x + 16, y)], color.stroke_width(2));
            chart
                .draw_series(line)?
                .label(scheme.to_string())
                .legend(sample);
            let bars = series().map(|(x, figure)| (x, figure.mean, figure.margin.unwrap_or(0.0)));
            chart.draw_series(bars.map(|(x, y, margin)| {
                ErrorBar::new_vertical(x, (y - margin).max(0.0), y, y + margin, color.filled(), 6)
            }))?;
        }
        if index == 0 {
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::UpperLeft)
                .label_font(("sans-serif", 14))
                .background_style(WHITE.mix(0.8))
                .draw()?;
        }
    }
    Ok(page.present()?)
}
