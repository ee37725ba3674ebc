//! A report as a picture: one bar for each algorithm, in multiples of the optimum.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::Report;

const HOLD: RGBColor = RGBColor(0x2b, 0x6c, 0xb0);
const MOVE: RGBColor = RGBColor(0xed, 0x89, 0x36);
/// Longer bars are cut off, or one bad algorithm would flatten all the others.
const LONGEST: f64 = 5.0;

/// The text of an SVG file.
pub fn draw(report: &Report, title: &str) -> anyhow::Result<String> {
    let mut svg = String::new();
    let rows = report.results.len();
    let area = SVGBackend::with_string(&mut svg, (760, 130 + 32 * rows as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let longest =
        report.results.iter().map(|outcome| outcome.ratio).fold(1.0, f64::max).min(LONGEST);
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(12)
        .margin_left(130)
        .x_label_area_size(44)
        .build_cartesian_2d(0.0..longest * 1.12, rows as f64..-0.9)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_y_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_desc("cost over the optimum in hindsight")
        .draw()?;

    let text = |content: String, at: (f64, f64), align, colour: &RGBColor| {
        let style = ("sans-serif", 16).into_font().color(colour).pos(Pos::new(align, VPos::Center));
        area.draw(&Text::new(content, chart.backend_coord(&at), style))
    };
    text("hold cost".to_owned(), (longest * 0.01, -0.45), HPos::Left, &HOLD)?;
    text("move cost".to_owned(), (longest * 0.16, -0.45), HPos::Left, &MOVE)?;
    for (row, outcome) in report.results.iter().enumerate() {
        let (row, length) = (row as f64, outcome.ratio.min(LONGEST));
        let split = length * outcome.hold_cost / outcome.total_cost.max(f64::MIN_POSITIVE);
        for (from, to, colour) in [(0.0, split, HOLD), (split, length, MOVE)] {
            chart
                .plotting_area()
                .draw(&Rectangle::new([(from, row + 0.15), (to, row + 0.85)], colour.filled()))?;
        }
        let cut = if outcome.ratio > LONGEST { "» " } else { "" };
        text(
            format!("{cut}{:.2}", outcome.ratio),
            (length + longest * 0.01, row + 0.5),
            HPos::Left,
            &BLACK,
        )?;
        let (x, y) = chart.backend_coord(&(0.0, row + 0.5));
        let style =
            ("sans-serif", 16).into_font().color(&BLACK).pos(Pos::new(HPos::Right, VPos::Center));
        area.draw(&Text::new(outcome.algorithm, (x - 8, y), style))?;
    }
    chart.plotting_area().draw(&PathElement::new([(1.0, 0.0), (1.0, rows as f64)], BLACK))?;
    area.present()?;
    drop(chart);
    drop(area);
    Ok(svg)
}
