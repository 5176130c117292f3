//! The shapes in which a model may take a table's rows.

use crate::model::Input;

/// How a window lies in a sample.
#[derive(Debug, PartialEq)]
pub struct Fit {
    /// Without the batch.
    pub shape: Vec<usize>,
    pub rows: usize,
    /// `[columns, rows]` rather than `[rows, columns]`.
    pub columns_first: bool,
}

impl Fit {
    /// The error completes "the model takes [...], which ".
    pub fn new(input: &Input, columns: usize, rows: Option<usize>) -> Result<Self, String> {
        let fit = |rows, columns_first| Self { shape: input.shape.clone(), rows, columns_first };
        let sizes: Vec<usize> = input.shape.iter().copied().filter(|&size| size > 1).collect();
        let found = match (&input.shape[..], &sizes[..]) {
            (&[channels, _], _) if input.resizable && channels == columns => {
                let rows = rows.ok_or("leaves the number of rows open; give --rows")?;
                Some(Self { shape: vec![columns, rows], rows, columns_first: true })
            }
            _ if input.resizable && input.shape.len() > 1 => None,
            (&[features], _) => rows
                .or(Some(1))
                .filter(|&rows| rows.checked_mul(columns) == Some(features))
                .map(|rows| fit(rows, false)),
            (_, &[]) => (columns == 1).then(|| fit(1, false)),
            (_, &[size]) => [1, size].contains(&columns).then(|| fit(size / columns, false)),
            (_, &[a, b]) if a == columns && b == columns => {
                return Err("may be [columns, rows] or [rows, columns]; give the model another number of rows, or give the samples as .npy".into());
            }
            (_, &[a, b]) if a == columns => Some(fit(b, true)),
            (_, &[a, b]) if b == columns => Some(fit(a, false)),
            _ => None,
        };
        found.filter(|found| rows.is_none_or(|rows| rows == found.rows)).ok_or_else(|| match rows {
            Some(rows) => format!("does not fit {rows} rows of them; change --columns or --rows"),
            None if input.shape.len() == 1 => {
                "does not fit them; choose with --columns, or join rows with --rows".into()
            }
            None => "does not fit them; choose with --columns".into(),
        })
    }
}
