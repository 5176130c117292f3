//! The files and pipes that a run's results go to.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::record::{Fate, Record};
use crate::atomic_file::AtomicFile;
use crate::error::{Error, Result, invalid};
use crate::forecast::{ForecastLayout, Track};
use crate::stream::{Destination, Line, LineSink, Names, OutputSink};

/// As the flags give them.
#[derive(Clone)]
pub struct Destinations {
    /// One for each of the first outputs.
    outputs: Vec<Destination>,
    losses: Option<Destination>,
    plot: Option<PathBuf>,
}

impl Destinations {
    pub fn open(outputs: &[PathBuf], losses: Option<&Path>, plot: Option<&Path>) -> Result<Self> {
        let paths: Vec<&Path> = outputs.iter().map(PathBuf::as_path).chain(losses).collect();
        if let Some(twice) = (1..paths.len()).find(|&index| paths[..index].contains(&paths[index]))
        {
            return Err(Error::file(paths[twice], "is named twice; give each result its own file"));
        }
        if let Some(plot) = plot {
            if !plot.extension().is_some_and(|it| it.eq_ignore_ascii_case("svg")) {
                return Err(Error::file(plot, "is not a kind of plot; end it in .svg"));
            }
            AtomicFile::create(plot)?;
        }
        Ok(Self {
            outputs: outputs.iter().map(|path| Destination::open(path)).collect::<Result<_>>()?,
            losses: losses.map(Destination::open).transpose()?,
            plot: plot.map(Into::into),
        })
    }

    pub fn take_stdout(&self) -> bool {
        self.outputs.iter().chain(&self.losses).any(Destination::is_stdout)
    }

    /// Lines are written while the input is still being read.
    pub fn check_apart(&self, sources: &[&PathBuf]) -> Result<()> {
        let real = |path: &Path| path.canonicalize().ok().filter(|path| path.is_file());
        let is_read = |own: &&Destination| {
            real(&own.path)
                .is_some_and(|own| sources.iter().any(|it| real(it).as_ref() == Some(&own)))
        };
        let mut lines = self.outputs.iter().filter(|it| LineSink::suits(it)).chain(&self.losses);
        lines.find(is_read).map_or(Ok(()), |own| {
            Err(Error::file(&own.path, "is also an input; give the results a file of their own"))
        })
    }
}

enum Sink {
    Whole(OutputSink),
    /// With the values of one output.
    Lines(LineSink, usize),
}

struct Plot {
    path: PathBuf,
    layout: Arc<ForecastLayout>,
    /// The forecasts whose rows have yet to come.
    given: VecDeque<(u64, Vec<f32>)>,
    track: Track,
}

/// What is the same for every result of a run.
pub struct Presentation {
    pub names: Names,
    /// If the first output forecasts a table.
    pub layout: Option<Arc<ForecastLayout>>,
    /// Files of lines keep what they hold, as no log could restore that.
    pub appends: bool,
    pub stop: CancellationToken,
}

pub struct ResultFiles {
    destinations: Destinations,
    presentation: Presentation,
    /// One for each destination, once the shapes are known.
    outputs: Vec<Sink>,
    losses: Option<LineSink>,
    plot: Option<Plot>,
}

impl ResultFiles {
    pub fn new(
        destinations: Destinations,
        presentation: Presentation,
        outputs: usize,
    ) -> Result<Self> {
        let (given, Presentation { names, appends, stop, layout }) =
            (destinations.outputs.len(), &presentation);
        match outputs {
            _ if given <= outputs => {}
            1 => invalid!("--outputs is given {given} times, but the model has one output"),
            _ => invalid!("--outputs is given {given} times, but the model has {outputs} outputs"),
        }
        let plot = match (destinations.plot.clone(), layout.clone()) {
            (Some(path), Some(layout)) => {
                Some(Plot { path, layout, given: VecDeque::new(), track: Track::default() })
            }
            (Some(_), None) => invalid!(
                "--plot draws the forecasts of a table beside what came; give --forecast H and a loss, or leave it out"
            ),
            (None, _) => None,
        };
        let losses = destinations.losses.as_ref();
        let losses = losses.map(|it| LineSink::create(it, None, names.clone(), *appends, stop));
        Ok(Self {
            losses: losses.transpose()?,
            destinations,
            presentation,
            outputs: Vec::new(),
            plot,
        })
    }

    /// `shapes` are those of the model's outputs. Only the first call counts.
    pub fn fix_shapes<'a>(&mut self, shapes: impl Iterator<Item = &'a Vec<usize>>) -> Result<()> {
        let Presentation { names, appends, stop, .. } = &self.presentation;
        for (destination, shape) in
            self.destinations.outputs.iter().zip(shapes).skip(self.outputs.len())
        {
            let shape = shape.get(1..).unwrap_or_default();
            self.outputs.push(if LineSink::suits(destination) {
                let names = match self.outputs.len() {
                    0 => names.clone(),
                    _ => Names { key: names.key.clone(), ..Names::default() },
                };
                let sink = LineSink::create(destination, Some(shape), names, *appends, stop)?;
                Sink::Lines(sink, shape.iter().product())
            } else {
                Sink::Whole(OutputSink::create(&destination.path, shape)?)
            });
        }
        Ok(())
    }

    pub fn output_count(&self) -> usize {
        self.destinations.outputs.len()
    }

    /// Whether a resumed run needs the earlier outputs.
    pub fn rewrites_outputs(&self) -> bool {
        self.destinations.outputs.iter().any(|it| !it.is_pipe())
    }

    /// Pipes have had what `is_old`. A result that `is_final` has its loss, or will get none.
    pub fn write(&mut self, record: &Record, is_old: bool, is_final: bool) -> Result<()> {
        let Record { sample, loss, ref details, .. } = *record;
        let (key, outlier) = (details.key.as_deref(), record.fate == Fate::Outlier);
        let (line, mut rest) =
            (Line { sample, key, output: &[], loss, outlier }, &record.output.0[..]);
        let is_due = |destination: &Destination| !is_old || !destination.is_pipe();
        let has_outputs = !details.is_late && (!is_old || self.rewrites_outputs());
        for (sink, destination) in
            self.outputs.iter_mut().zip(&self.destinations.outputs).filter(|_| has_outputs)
        {
            let count = match sink {
                Sink::Whole(sink) => sink.values(),
                Sink::Lines(_, count) => *count,
            };
            let Some(output) = rest.split_off(..count) else {
                invalid!(
                    "the run that is being resumed kept no outputs, or fewer; leave --outputs out, or choose another --checkpoint-dir"
                );
            };
            match sink {
                Sink::Whole(sink) => sink.write(output)?,
                Sink::Lines(sink, _) if is_due(destination) => {
                    sink.write(Line { output, ..line })?
                }
                Sink::Lines(..) => {}
            }
        }
        let losses = self.losses.as_mut().zip(self.destinations.losses.as_ref());
        losses.filter(|(_, to)| is_final && is_due(to)).map_or(Ok(()), |(sink, _)| sink.write(line))
    }

    pub fn note_forecast(&mut self, sample: u64, output: &[f32]) {
        self.plot.iter_mut().for_each(|plot| plot.given.push_back((sample, output.into())));
    }

    /// For every late target, in order.
    pub fn note_rows(&mut self, sample: u64, came: Option<&[f32]>) {
        let Some(Plot { layout, given, track, .. }) = &mut self.plot else { return };
        while let Some((number, forecast)) = given.pop_front_if(|given| given.0 <= sample) {
            came.filter(|_| number == sample)
                .inspect(|came| track.add(layout, sample, &forecast, came));
        }
    }

    /// Returns whether there are any files.
    pub fn finish(self) -> Result<bool> {
        let has_files =
            self.rewrites_outputs() || self.destinations.losses.is_some_and(|it| !it.is_pipe());
        let finish = |sink| if let Sink::Whole(sink) = sink { sink.finish() } else { Ok(()) };
        let written = self.outputs.into_iter().map(finish).fold(Ok(()), Result::and);
        match self.plot.map(|plot| (plot.track.svg(), plot.path)) {
            Some((Some(svg), path)) => AtomicFile::create(&path)?.finish(svg.as_bytes())?,
            Some((None, path)) => {
                tracing::warn!("{} is not written, as no forecast was scored", path.display())
            }
            None => {}
        }
        written.map(|()| has_files)
    }
}
