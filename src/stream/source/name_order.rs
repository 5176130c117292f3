//! The order of files by the values of the numbers in their names.

use std::path::{Path, PathBuf};

/// Seconds since 1970 have this many digits or more.
const CLOCK_DIGITS: usize = 9;

/// Of any length: how many digits it has without leading zeros, and those.
type Whole = (usize, String);

/// Some text, the number after it, and the digits after that number's point.
struct Part {
    text: String,
    whole: String,
    fraction: String,
}

fn parts(path: &Path) -> Vec<Part> {
    let is_digit = |c: char| c.is_ascii_digit();
    let has_extension =
        path.extension().is_some_and(|e| !e.to_string_lossy().starts_with(is_digit));
    let name = if has_extension { path.file_stem() } else { path.file_name() };
    let name = name.unwrap_or_default().to_string_lossy().to_lowercase();
    let (mut parts, mut rest) = (Vec::<Part>::new(), name.as_str());
    while !rest.is_empty() {
        let (text, numbers) = rest.split_at(rest.find(is_digit).unwrap_or(rest.len()));
        let dotted = numbers.split(|c| !is_digit(c) && c != '.').next().unwrap_or_default();
        let runs: Vec<&str> = dotted.split('.').take_while(|run| !run.is_empty()).collect();
        let part = |text: &str, whole: &str, fraction: &str| Part {
            text: text.into(),
            whole: whole.into(),
            fraction: fraction.into(),
        };
        match runs[..] {
            [] => parts.push(part(text, "", "")),
            [whole, fraction] => parts.push(part(text, whole, fraction)),
            // More points make a date or a version.
            _ => parts.extend(
                runs.iter()
                    .enumerate()
                    .map(|(i, run)| part(if i == 0 { text } else { "." }, run, "")),
            ),
        }
        rest = &numbers[runs.join(".").len()..];
    }
    parts
}

fn key(parts: &[Part], as_decimals: bool) -> Vec<(&str, Whole, Whole)> {
    let whole = |digits: &str| {
        let digits = digits.trim_start_matches('0');
        (digits.len(), digits.to_owned())
    };
    let after_point = |digits: &str| match as_decimals {
        true => (0, digits.trim_end_matches('0').to_owned()),
        false => whole(digits),
    };
    parts.iter().map(|p| (&p.text[..], whole(&p.whole), after_point(&p.fraction))).collect()
}

/// Returns what was assumed, if the names could be meant in another order.
///
/// `1.25` comes before `1.5` as a time, and after it as a counter. Where the numbers of digits
/// differ, only a counter ends in a zero, and only a time has one after its point.
pub fn sort(paths: &mut Vec<PathBuf>) -> Option<String> {
    let mut named: Vec<_> = paths.drain(..).map(|path| (parts(&path), path)).collect();
    named.sort_by(|a, b| a.1.cmp(&b.1));
    let long = || named.iter().flat_map(|(parts, _)| parts).filter(|p| p.fraction.len() > 1);
    let is_time = long().any(|p| p.fraction.starts_with('0') || p.whole.len() >= CLOCK_DIGITS);
    let as_decimals = is_time || !long().any(|p| p.fraction.ends_with('0'));
    let mut order: Vec<usize> = (0..named.len()).collect();
    order.sort_by_cached_key(|&index| key(&named[index].0, as_decimals));
    paths.extend(order.iter().map(|&index| named[index].1.clone()));

    let other_key = |index: usize| key(&named[index].0, !as_decimals);
    let is_in_doubt = !is_time && long().next().is_some();
    let at = order.windows(2).position(|w| is_in_doubt && other_key(w[0]) > other_key(w[1]))?;
    let [first, second] = [at, at + 1].map(|at| paths[at].file_name().unwrap_or_default());
    let kind = if as_decimals { "decimals" } else { "a counter" };
    Some(format!(
        "the digits after a point are taken as {kind}, so {first:?} comes before {second:?}"
    ))
}
