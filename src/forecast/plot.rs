//! A track as an SVG picture, with a panel for each column.

use super::{Point, Track};

const WIDTH: f64 = 900.0;
/// Left of the panels, for their scales; and above them, for the legend.
const MARGIN: (f64, f64) = (70.0, 30.0);
/// Of one panel, and of its curves.
const HEIGHT: (f64, f64) = (124.0, 90.0);
const STYLE: &str = "text{font:12px system-ui,sans-serif;fill:#5f6b80}.name{font-weight:600;fill:#18202f}\
    path{fill:none;stroke-linejoin:round}.grid{stroke:#e1e6ef}.came{stroke:#8892a4;stroke-width:1.2}\
    .forecast{stroke:#1f8fff;stroke-width:2}";

fn escaped(text: &str) -> String {
    let shown = text.chars().filter(|c| !c.is_control() && !matches!(c, '\u{fffe}' | '\u{ffff}'));
    let text: String = shown.take(100).collect();
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// With the digits that tell values apart that lie `span` from each other.
fn label(value: f64, span: f64) -> String {
    match span.log10().floor() as i32 {
        power @ -5..=7 if value.abs() < 1e9 => format!("{value:.*}", (1 - power).max(0) as usize),
        _ => format!("{value:.2e}"),
    }
}

impl Track {
    /// None while it is empty.
    pub fn svg(&self) -> Option<String> {
        let (first, last) = (self.points.front()?, self.points.back()?);
        let height = MARGIN.1 + HEIGHT.0 * first.values.len() as f64;
        let panels: String =
            (0..first.values.len()).map(|column| self.panel(column, first.row, last.row)).collect();
        let (left, right, horizon) = (MARGIN.0, WIDTH - 10.0, self.horizon);
        let (from, to, columns) = (first.row, last.row, self.layout.columns.len());
        let shown = match first.values.len() {
            shown if shown < columns => format!("{shown} of {columns} columns, "),
            _ => String::new(),
        };
        Some(format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" height="{height}">
<style>{STYLE}</style><rect width="100%" height="100%" fill="#fff"/>
<path class="came" d="M{left} 16h24"/><text x="100" y="20">what came</text>
<path class="forecast" d="M190 16h24"/><text x="220" y="20">forecast, up to {horizon} rows ahead</text>
<text x="{right}" y="20" text-anchor="end">{shown}samples {from} to {to}</text>
{panels}</svg>
"##
        ))
    }

    fn panel(&self, column: usize, from: u64, to: u64) -> String {
        let values = self.points.iter().flat_map(|point| point.values[column]);
        let finite = values.filter(|value| value.is_finite()).map(f64::from);
        let (low, high) =
            finite.fold((f64::MAX, f64::MIN), |(low, high), v| (low.min(v), high.max(v)));
        let span = if high > low { high - low } else { 1.0 };
        let (top, length) = (MARGIN.1 + HEIGHT.0 * column as f64 + 22.0, WIDTH - MARGIN.0 - 10.0);
        let curve = |which: usize| {
            let mut next = None;
            let step = |point: &Point| {
                let value =
                    Some(f64::from(point.values[column][which])).filter(|v| v.is_finite())?;
                let is_new = point.starts && which == 0 && self.horizon > 1;
                let verb = if next.replace(point.row + 1) == Some(point.row) && !is_new {
                    'L'
                } else {
                    'M'
                };
                let x = MARGIN.0 + length * (point.row - from) as f64 / (to - from).max(1) as f64;
                Some(format!("{verb}{x:.1} {:.1}", top + HEIGHT.1 * (high - value) / span))
            };
            self.points.iter().filter_map(step).collect::<String>()
        };
        let (left, bottom) = (MARGIN.0, top + HEIGHT.1);
        let tick = |y: f64, value: f64| {
            format!(
                r#"<text x="{}" y="{}" text-anchor="end">{}</text>"#,
                left - 6.0,
                y + 4.0,
                label(value, span)
            )
        };
        format!(
            r#"<text class="name" x="{left}" y="{}">{}</text>{}{}
<path class="grid" d="M{left} {top}h{length}M{left} {bottom}h{length}"/>
<path class="came" d="{}"/>
<path class="forecast" d="{}"/>
"#,
            top - 7.0,
            escaped(&self.layout.columns[column]),
            tick(top, high),
            tick(bottom, high - span),
            curve(1),
            curve(0),
        )
    }
}
