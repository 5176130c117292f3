//! Numbers as tables spell them.

const GAPS: [&str; 8] = ["", "nan", "na", "n/a", "#n/a", "<na>", "null", "?"];

/// Whether the cell says that its value is missing.
pub fn is_gap(cell: &str) -> bool {
    GAPS.iter().any(|gap| cell.eq_ignore_ascii_case(gap))
}

pub fn is_number(cell: &str) -> bool {
    readings(cell) != [None; 2]
}

/// The cell's value if the decimal mark is a point, and if it is a comma.
fn readings(cell: &str) -> [Option<f32>; 2] {
    match ["false", "true"].iter().position(|word| cell.eq_ignore_ascii_case(word)) {
        Some(truth) => [Some(truth as f32); 2],
        None => [reading(cell, '.', ','), reading(cell, ',', '.')],
    }
}

fn reading(cell: &str, mark: char, thousands: char) -> Option<f32> {
    // By way of f64, to round as NumPy does.
    let parse = |text: &str| text.parse().ok().map(|v: f64| v as f32).filter(|v| v.is_finite());
    let is_grouping = |c| c == thousands || [' ', '\'', '’', '\u{a0}', '\u{202f}'].contains(&c);
    if !cell.contains(|c| is_grouping(c) || c == ',' || c == '−') {
        return parse(cell);
    }
    let cell = cell.replace('−', "-");
    let (whole, fraction) = cell.split_once(mark).unwrap_or((&cell, ""));
    if let Some(grouping) = whole.chars().find(|&c| is_grouping(c)) {
        let (first, rest) = whole.trim_start_matches(['-', '+']).split_once(grouping)?;
        let is_group = |group: &str| group.len() == 3 && group.bytes().all(|b| b.is_ascii_digit());
        let leads = (1..=3).contains(&first.len()) && !first.starts_with('0');
        if !leads || !rest.split(grouping).all(is_group) {
            return None;
        }
    }
    let point = if cell.contains(mark) { "." } else { "" };
    parse(&[&whole.replace(is_grouping, ""), point, fraction].concat())
}

/// Reads `1,234` and `1.234` as the other numbers of their table show them to be meant.
pub struct Numbers {
    /// Whether a decimal point has been seen, and a decimal comma.
    seen: [bool; 2],
    /// Spreadsheets separate with semicolons where the comma is the decimal mark.
    semicolons: bool,
    /// The first mark that is seen stands, so that one garbled row spoils no later one.
    keeps_first: bool,
}

impl Numbers {
    pub fn new<'a>(separator: u8, examples: impl Iterator<Item = &'a str>) -> Self {
        let semicolons = separator == b';';
        let mut numbers = Self { seen: [false; 2], semicolons, keeps_first: false };
        examples.for_each(|cell| numbers.note(readings(cell)));
        numbers
    }

    pub fn with_points() -> Self {
        Self { seen: [true, false], semicolons: false, keeps_first: true }
    }

    pub fn keeping_first_mark(self, keeps_first: bool) -> Self {
        Self { keeps_first, ..self }
    }

    fn note(&mut self, readings: [Option<f32>; 2]) {
        match readings {
            _ if self.keeps_first && self.seen.contains(&true) => {}
            [Some(_), None] => self.seen[0] = true,
            [None, Some(_)] => self.seen[1] = true,
            _ => {}
        }
    }

    /// The error completes a sentence that starts with the cell.
    pub fn parse(&mut self, cell: &str) -> Result<f32, String> {
        let readings = readings(cell);
        self.note(readings);
        let (with_point, with_comma) = match readings {
            [Some(a), Some(b)] if a != b => (a, b),
            [Some(value), _] | [_, Some(value)] => return Ok(value),
            _ => return Err("is not a finite number".into()),
        };
        if self.seen == [false; 2] {
            self.seen = [cell.contains('.'), self.semicolons && cell.contains(',')];
        }
        match self.seen {
            [true, false] => Ok(with_point),
            [false, true] => Ok(with_comma),
            _ => Err(format!(
                "may be {with_point} or {with_comma}; save the table with decimal points and no thousands separators"
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_other_numbers_decide_between_decimals_and_thousands() {
        for (separator, example, cell, expected) in [
            (b',', "", "−1.5e2", Some(-150.0)),
            (b',', "", "TRUE", Some(1.0)),
            (b',', "", "1.234", Some(1.234)),
            (b',', "", "1,234.5", Some(1234.5)),
            (b',', "0.5", "1,234", Some(1234.0)),
            (b'\t', "7", "1,234", None),
            (b'\t', "0,125", "1,234", Some(1.234)),
            (b';', "", "1,234", Some(1.234)),
            (b';', "", "-1,5E-1", Some(-0.15)),
            (b';', "2,5", "1.234", Some(1234.0)),
            (b';', "", "1.234.567,5", Some(1234567.5)),
            (b';', "", "1\u{a0}234,5", Some(1234.5)),
            (b'\t', "1 050,751", "503,999", Some(503.999)),
            (b';', "", "31.01.2024", None),
            (b';', "", "1 2", None),
            (b',', "", "inf", None),
            (b',', "", "1e39", None),
        ] {
            let found = Numbers::new(separator, [example].into_iter()).parse(cell);
            assert_eq!(found.ok(), expected, "{cell}");
        }
    }
}
