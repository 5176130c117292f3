//! Reads a source as the samples were read that some weights have learned from, where no flag says
//! otherwise.

use super::{Stream, StreamOptions};
use crate::console::commas;
use crate::error::Result;
use crate::model::InputNotes;

impl StreamOptions {
    fn take_scaling(&mut self, notes: &InputNotes) {
        let flags =
            [("--mean", &mut self.mean, &notes.mean), ("--std", &mut self.deviation, &notes.std)];
        for (flag, own, noted) in flags.into_iter().filter(|(_, own, _)| own.is_empty()) {
            noted
                .iter()
                .for_each(|list| tracing::info!("using the weights' own {flag} {}", commas(list)));
            own.clone_from(noted);
        }
    }
}

impl Stream {
    /// Fills in `options` from the `notes`, as far as those suit the source.
    pub fn open_like(options: &mut StreamOptions, notes: &InputNotes) -> Result<Self> {
        options.take_scaling(notes);
        if options.columns.is_empty() && options.inputs.len() == 1 {
            options.known_columns.clone_from(&notes.columns);
        }
        let is_pipe =
            !options.inputs.iter().all(|path| path.is_file() || path.is_dir()) || options.follow;
        let mut classes = Some(&notes.classes).filter(|_| options.classes.is_empty());
        // Its labels could not be looked at first.
        if let Some(noted) = classes.take_if(|_| is_pipe && !options.target_columns.is_empty()) {
            options.classes.clone_from(noted);
        }
        let mut source = Self::open(options)?;
        if let Some(noted) = classes.filter(|noted| !noted.is_empty()) {
            let found = source.classes().map(|classes| classes.names());
            let are_numbers = || noted.iter().all(|name| name.parse::<f64>().is_ok());
            match found {
                None if source.target_shapes().is_empty() => options.classes.clone_from(noted),
                Some(found) if found == *noted => {}
                Some(found) if !found.iter().all(|name| noted.contains(name)) => tracing::warn!(
                    "the labels have other names than the weights' classes, {}",
                    commas(&noted[..noted.len().min(20)])
                ),
                _ if source.can_repeat()
                    && (found.is_some() || are_numbers() && !options.target_columns.is_empty()) =>
                {
                    options.classes.clone_from(noted);
                    source = Self::open(options)?;
                }
                _ => {}
            }
        }
        let known = &options.known_columns;
        if source.table().is_some_and(|table| !known.is_empty() && table.columns != *known) {
            tracing::warn!(
                "the weights have learned from the columns {}, which are not all inputs here; check the order, or give --columns",
                commas(&known[..known.len().min(20)])
            );
        }
        Ok(source)
    }

    /// For the weights that learn from it.
    pub fn notes(&self, options: &StreamOptions) -> InputNotes {
        let table = self.table().filter(|_| options.inputs.len() == 1);
        InputNotes {
            columns: table.map(|table| table.columns).unwrap_or_default(),
            classes: self.classes().map_or(&options.classes[..], |classes| classes.names()).into(),
            mean: options.mean.clone(),
            std: options.deviation.clone(),
        }
    }
}
