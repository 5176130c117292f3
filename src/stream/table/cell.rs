//! What a cell looks like.

use super::number::{is_gap, is_number};

/// What loggers and spreadsheets write where they have no number.
const FAULTS: [&str; 6] = ["inf", "-inf", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"];
const UNITS: &str = "s ms us µs ns sec secs second seconds min h hr Hz kHz V mV volt volts A mA amp \
    amps W kW kWh ohm m mm cm km g mg kg N Pa hPa kPa bar mbar psi C F K degC degF deg degrees rad \
    rpm ppm dB lux uT µT percent unit units";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Gap,
    Number,
    /// A date, or a time of day.
    Time,
    Word,
}

pub fn kind(cell: &str) -> Kind {
    let marks = || cell.matches(['-', '/', '.']).count();
    let is_month = || cell.contains('-') && !cell.contains(char::is_alphabetic);
    match cell {
        _ if is_gap(cell) => Kind::Gap,
        _ if is_number(cell) || FAULTS.contains(&cell) => Kind::Number,
        _ if !cell.starts_with(char::is_numeric) => Kind::Word,
        _ if cell.contains(':') || marks() > 1 || is_month() => Kind::Time,
        _ => Kind::Word,
    }
}

pub fn is_unit(cell: &str) -> bool {
    let is_listed = |word: &str| {
        let is_same =
            |unit: &str| unit == word || unit.len() > 1 && unit.eq_ignore_ascii_case(word);
        UNITS.split(' ').any(is_same)
    };
    cell.starts_with(['(', '[', '°'])
        || cell == "%"
        || cell.split(['/', '^', '²']).next().is_some_and(is_listed)
        || cell.strip_prefix("1/").is_some_and(is_listed)
}
