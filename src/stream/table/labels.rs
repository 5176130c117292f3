//! The target columns of a table: numbers, or the names of classes.

use std::collections::BTreeSet;

use super::{Numbers, Row, Table, is_gap, is_number};
use crate::error::{Result, invalid};
use crate::stream::classes::MAX_CLASSES;
use crate::stream::{Classes, composed};

pub struct Labels {
    pub columns: Vec<usize>,
    pub classes: Option<Classes>,
    numbers: Numbers,
}

impl Labels {
    /// `reopen` gives the table from its start, unless it can be read only once.
    pub fn new(
        table: &Table,
        columns: Vec<usize>,
        given: &[String],
        reopen: impl FnOnce() -> Option<Result<Table>>,
    ) -> Result<Self> {
        let classes = match (&columns[..], Classes::given(given)) {
            ([_, _, ..], Some(_)) => {
                invalid!("--classes is for one column of labels; choose it with --target-columns")
            }
            (&[column], None) => match table.declared_classes(column) {
                Some(names) => {
                    Some(Classes::found(names.iter().map(|name| composed(name)).collect()))
                }
                None => reopen().map(|again| find_classes(again?, column)).transpose()?.flatten(),
            },
            (_, given) => given,
        };
        Ok(Self { numbers: table.numbers(&columns), columns, classes })
    }

    /// None if a cell is a gap.
    pub fn read(&mut self, table: &Table, row: &Row) -> Result<Option<Vec<f32>>> {
        let mut values = Vec::new();
        for &column in &self.columns {
            let cell = row.cell(column);
            let value = match self.classes.as_ref().map(|classes| classes.number(cell)) {
                Some(Ok(class)) => Ok(class),
                _ if is_gap(cell) => return Ok(None),
                Some(unknown) => unknown,
                None if is_number(cell) => self.numbers.parse(cell),
                None => Err("is not a finite number; empty the cell, or if it is a class, list them all in --classes".into()),
            };
            values.push(value.map_err(|problem| table.cell_error(row, column, &problem))?);
        }
        Ok(Some(values))
    }
}

/// All the names in a column, unless its first label is a number.
fn find_classes(mut table: Table, column: usize) -> Result<Option<Classes>> {
    let mut names = BTreeSet::new();
    while let Some(row) = table.read()? {
        match row.cell(column) {
            cell if is_gap(cell) => {}
            cell if names.is_empty() && is_number(cell) => return Ok(None),
            cell if cell.len() > 255 => {
                return Err(table.cell_error(
                    &row,
                    column,
                    "is past the limit of 255 bytes for a class",
                ));
            }
            cell => drop(names.insert(composed(cell))),
        }
        if names.len() > MAX_CLASSES {
            let problem =
                format!("is past the limit of {MAX_CLASSES} classes; check --target-columns");
            return Err(table.cell_error(&row, column, &problem));
        }
    }
    Ok((!names.is_empty()).then(|| Classes::found(names)))
}
