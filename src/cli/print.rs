//! Tables, JSON and summaries on standard output.

use serde_json::{Value, json};

use crate::console::{printable, to_stdout};
use crate::runner::summary::{Pass, Summary};
use crate::stream::Fault;

pub fn json(value: &Value) {
    to_stdout(&value.to_string());
}

/// Aligned columns. `left` lists those that hold text; the others hold numbers.
pub fn table(
    header: &[&str],
    rows: impl IntoIterator<Item = Vec<String>>,
    left: &[usize],
) -> String {
    let cells =
        |row: Vec<String>| row.iter().map(|cell| printable(cell).replace('\n', "\\n")).collect();
    let rows: Vec<Vec<String>> = [header.iter().map(|&title| title.into()).collect()]
        .into_iter()
        .chain(rows)
        .map(cells)
        .collect();
    let widths: Vec<usize> = (0..header.len())
        .map(|c| rows.iter().map(|row| row[c].chars().count()).max().unwrap_or(0))
        .collect();
    let line = |row: &Vec<String>| {
        let cell = |(c, (text, &width)): (usize, (&String, &usize))| {
            if left.contains(&c) { format!("{text:<width$}") } else { format!("{text:>width$}") }
        };
        row.iter()
            .zip(&widths)
            .enumerate()
            .map(cell)
            .collect::<Vec<_>>()
            .join("  ")
            .trim_end()
            .to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn milliseconds(seconds: f64) -> String {
    format!("{:.2}", 1e3 * seconds)
}

pub fn summary(summary: &Summary, as_json: bool, balance: &[u32]) -> String {
    if as_json { summary_json(summary, balance).to_string() } else { summary_text(summary) }
}

fn summary_json(summary: &Summary, balance: &[u32]) -> Value {
    let pass = |Pass { number, samples, score }: &Pass| {
        let baseline = score.baseline_loss.get();
        json!({
            "pass": number, "samples": samples, "loss": score.loss.get(), "accuracy": score.labels.accuracy(),
            "baseline_loss": baseline, "zero_flow_loss": baseline.filter(|_| !summary.is_forecast),
        })
    };
    json!({
        "samples": summary.answered,
        "dropped": summary.dropped,
        "outliers": summary.outliers,
        "gaps": summary.faults.count(Fault::Gap),
        "damaged": summary.faults.count(Fault::Damage),
        "reconnections": summary.faults.count(Fault::Reconnection),
        "seconds": summary.seconds,
        "frames_per_second": summary.frames_per_second,
        "scored": summary.scored,
        "loss": summary.score.loss.get(),
        "baseline_loss": summary.score.baseline_loss.get(),
        "accuracy": summary.score.labels.accuracy(),
        "passes": summary.passes.iter().map(pass).collect::<Vec<_>>(),
        "balance": balance,
    })
}

fn summary_text(summary: &Summary) -> String {
    let mut lines = Vec::new();
    let baseline = if summary.is_forecast { "repeating the last value" } else { "zero flow" };
    for Pass { number, score, .. } in &summary.passes {
        let Some(loss) = score.loss.get() else { continue };
        let against = score.baseline_loss.get().map(|other| match 100.0 * (1.0 - loss / other) {
            gain if !gain.is_finite() => format!(", against the {other:.5} of {baseline}"),
            gain @ 0.0.. => format!(", {gain:.1}% below the {other:.5} of {baseline}"),
            gain => format!(", {:.1}% above the {other:.5} of {baseline}", -gain),
        });
        let accuracy =
            score.labels.accuracy().map(|share| format!(", accuracy {:.2}%", 100.0 * share));
        lines.push(format!(
            "pass {number}: loss {loss:.5}{}",
            against.or(accuracy).unwrap_or_default()
        ));
    }
    let events = [
        (summary.dropped, "dropped"),
        (summary.outliers, "not learned from as outliers"),
        (summary.faults.count(Fault::Gap), "with gaps"),
        (summary.faults.count(Fault::Damage), "passed over as damaged"),
        (summary.faults.count(Fault::Reconnection), "after a reconnection"),
    ];
    let events: String = events
        .iter()
        .filter(|event| event.0 > 0)
        .map(|(count, what)| format!(", {count} {what}"))
        .collect();
    lines.push(format!(
        "{} samples in {:.1} s, {:.1} frames/s{events}",
        summary.answered, summary.seconds, summary.frames_per_second
    ));
    lines.join("\n")
}
