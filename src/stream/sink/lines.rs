//! Results as lines of text: JSON Lines, or CSV.

use std::fmt::Write;

use tokio_util::sync::CancellationToken;

use super::line_writer::{Destination, LineWriter};
use crate::error::Result;
use crate::model::loss::best_class;
use crate::stream::extension;

const OWN_FIELDS: [&str; 6] = ["sample", "output", "class", "loss", "outlier", ""];

/// What a line may say of a sample.
#[derive(Clone, Copy, Default)]
pub struct Line<'a> {
    pub sample: u64,
    pub key: Option<&'a str>,
    pub output: &'a [f32],
    pub loss: Option<f32>,
    pub outlier: bool,
}

/// What the parts of the lines are called.
#[derive(Clone, Default)]
pub struct Names {
    pub key: Option<String>,
    /// One for each of the output's values, if they have any.
    pub values: Vec<String>,
    pub classes: Vec<String>,
}

struct Format {
    is_csv: bool,
    /// Of the output; none for losses alone.
    shape: Option<Vec<usize>>,
    names: Names,
}

pub struct LineSink {
    format: Format,
    writer: LineWriter,
}

impl LineSink {
    /// Whether `--outputs` writes lines there.
    pub fn suits(destination: &Destination) -> bool {
        match extension(&destination.path).as_str() {
            "csv" | "jsonl" | "ndjson" => true,
            "npy" | "y4m" => false,
            _ => destination.is_pipe(),
        }
    }

    /// For outputs of this `shape`, without the batch, or else for losses.
    pub fn create(
        destination: &Destination,
        shape: Option<&[usize]>,
        names: Names,
        appends: bool,
        stop: &CancellationToken,
    ) -> Result<Self> {
        let is_csv = extension(&destination.path) == "csv" || !Self::suits(destination);
        let format = Format::new(is_csv, shape, names);
        let writer = LineWriter::new(destination.clone(), format.header(), appends, stop.clone())?;
        Ok(Self { format, writer })
    }

    pub fn write(&mut self, line: Line) -> Result<()> {
        let text = if self.format.is_csv { self.format.csv(line) } else { self.format.json(line) };
        self.writer.write(&text)
    }
}

impl Format {
    fn new(is_csv: bool, shape: Option<&[usize]>, mut names: Names) -> Self {
        let count: usize = shape.map_or(0, |shape| shape.iter().product());
        // One probability tells two classes apart.
        if count == 0 || names.classes.len() != count.max(2) {
            names.classes.clear();
        }
        if names.values.len() != count {
            names.values = match &names.classes {
                _ if !is_csv => Vec::new(),
                classes if classes.len() == count => classes.clone(),
                _ if count == 1 => vec!["output".into()],
                _ => (0..count).map(|index| format!("output_{index}")).collect(),
            };
        }
        names.key = match names.key {
            // A table of losses has only its two columns.
            _ if is_csv && shape.is_none() => None,
            Some(name) if OWN_FIELDS.contains(&name.as_str()) => Some("key".into()),
            name => name,
        };
        Self { is_csv, shape: shape.map(<[usize]>::to_vec), names }
    }

    fn class(&self, output: &[f32]) -> Option<&String> {
        self.names.classes.get(if let [p] = output {
            usize::from(*p > 0.5)
        } else {
            best_class(output)
        })
    }

    fn header(&self) -> String {
        let Names { key, values, classes } = &self.names;
        let class = (!classes.is_empty()).then_some("class");
        let names =
            key.as_deref().into_iter().chain(class).chain(values.iter().map(String::as_str));
        let cells: String = names.map(|name| cell(name) + ",").collect();
        match (self.is_csv, &self.shape) {
            (false, _) => String::new(),
            (true, None) => "sample,loss\n".into(),
            (true, Some(_)) => format!("sample,{cells}loss,outlier\n"),
        }
    }

    fn csv(&self, line: Line) -> String {
        let key = self.names.key.as_ref().map(|_| line.key.unwrap_or_default());
        let texts = key.into_iter().chain(self.class(line.output).map(String::as_str));
        let mut text = texts.fold(format!("{},", line.sample), |text, own| text + &cell(own) + ",");
        // The shortest digits that read back exactly, with an exponent where that is shorter.
        line.output.iter().for_each(|value| _ = write!(text, "{value:?},"));
        line.loss.iter().for_each(|loss| _ = write!(text, "{loss:?}"));
        self.shape.iter().for_each(|_| _ = write!(text, ",{}", u8::from(line.outlier)));
        text + "\n"
    }

    fn json(&self, line: Line) -> String {
        let (mut text, quoted) = (format!("{{\"sample\":{}", line.sample), serde_json::Value::from);
        let key = self.names.key.as_deref().zip(line.key);
        for (name, value) in
            key.into_iter().chain(self.class(line.output).map(|c| ("class", c.as_str())))
        {
            let _ = write!(text, ",{}:{}", quoted(name), quoted(value));
        }
        if let Some(shape) = &self.shape {
            text += ",\"output\":";
            nest(&mut text, shape, line.output);
        }
        if let Some(loss) = line.loss {
            text += ",\"loss\":";
            nest(&mut text, &[], &[loss]);
        }
        text + if line.outlier { ",\"outlier\":true}\n" } else { "}\n" }
    }
}

fn nest(text: &mut String, shape: &[usize], values: &[f32]) {
    match shape.split_first() {
        None if values[0].is_finite() => _ = write!(text, "{:?}", values[0]),
        None => *text += "null",
        Some((&size, inner)) => {
            for (index, part) in values.chunks(values.len() / size).enumerate() {
                text.push(if index == 0 { '[' } else { ',' });
                nest(text, inner, part);
            }
            text.push(']');
        }
    }
}

/// A spreadsheet would run text that starts like a formula, unless an apostrophe comes first.
fn cell(text: &str) -> String {
    let is_number = text.parse::<f64>().is_ok_and(f64::is_finite);
    let is_formula =
        text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    let text = if is_formula && !is_number { format!("'{text}") } else { text.into() };
    match text.contains([',', ';', '"', '\n', '\r', '\t']) {
        true => format!("\"{}\"", text.replace('"', "\"\"")),
        false => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(key: &str, classes: &[&str]) -> Names {
        let classes = classes.iter().map(|&name| name.into()).collect();
        Names { key: Some(key.into()), values: Vec::new(), classes }
    }

    #[test]
    fn losses_read_back_exactly() {
        let format = Format::new(true, None, names("time", &["a", "b"]));
        let line = |(sample, loss)| format.csv(Line { sample, loss, ..Line::default() });
        let lines = (0..).zip([Some(0.1), None, Some(1.0 / 3.0), Some(1e-30)]).map(line);
        let text = format.header() + &lines.collect::<String>();
        assert_eq!(text, "sample,loss\n0,0.1\n1,\n2,0.33333334\n3,1e-30\n");
    }

    #[test]
    fn a_line_of_json_nests_its_output_and_stays_valid() {
        let format = Format::new(false, Some(&[2, 2]), names("loss", &[]));
        let output = &[1e-7, f32::NAN, -2.0, f32::INFINITY];
        let text =
            format.json(Line { sample: 3, key: Some("a\"\n"), output, loss: None, outlier: true });
        let expected = serde_json::json!({
            "sample": 3, "key": "a\"\n", "output": [[1e-7, null], [-2.0, null]], "outlier": true,
        });
        assert_eq!(serde_json::from_str::<serde_json::Value>(&text).unwrap(), expected);
        assert_eq!(text.lines().count(), 1);
    }

    #[test]
    fn text_stays_text_in_a_spreadsheet() {
        let format = Format::new(true, Some(&[2]), names("@id", &["a,\"b", "=1+1"]));
        assert_eq!(format.header(), "sample,'@id,class,\"a,\"\"b\",'=1+1,loss,outlier\n");
        let line =
            |key| format.csv(Line { key: Some(key), output: &[0.0, 1.0], ..Line::default() });
        assert_eq!(line("-5"), "0,-5,'=1+1,0.0,1.0,,0\n");
        assert_eq!(line(" -A1"), "0,' -A1,'=1+1,0.0,1.0,,0\n");
    }
}
