//! The stream of samples: passes over a source, through the replay window, at a chosen pace.

use std::path::Path;
use std::time::{Duration, Instant};

use super::bookmark::Bookmark;
use super::pass::Pass;
use super::source::{Origin, TableInput};
use super::window::Window;
use super::{Classes, Layout, StreamOptions};
use crate::error::{Error, Result, invalid};
use crate::tensor::{RealSample, long_sides};

#[derive(Debug)]
pub struct Item {
    pub sample: RealSample,
    /// Counted from 0.
    pub epoch: u64,
    /// The row of the batch that is the new sample: 0 without a window.
    pub row: usize,
    /// The time stamp or key of the sample's last row, as the table has it, or an image's name.
    pub key: Option<String>,
    /// It is the first of a later pass, or the first after a reconnection.
    pub follows_break: bool,
}

/// Blocks while it reads or waits, so it belongs on a thread of its own. Ends after an error.
pub struct Stream {
    options: StreamOptions,
    origins: Vec<Origin>,
    /// `None` once the stream has ended.
    pass: Option<Pass>,
    epoch: u64,
    first: Option<Item>,
    key_name: Option<String>,
    table: Option<TableInput>,
    record_shapes: Vec<Vec<usize>>,
    classes: Option<Classes>,
    target_shapes: Vec<Vec<usize>>,
    /// The layout that the target has, if the model gives the other.
    target_layout: Option<Layout>,
    expected_len: Option<u64>,
    window: Option<Window>,
    pace: Option<Pace>,
    bookmark: Option<Bookmark>,
    /// The number of the next sample, in the stream that the bookmark names.
    position: u64,
}

impl Stream {
    /// Reads the first sample, so that a bad or empty source fails here.
    pub fn open(options: &StreamOptions) -> Result<Self> {
        options.check()?;
        let followed = |origin: Origin| if options.follow { origin.followed() } else { Ok(origin) };
        let origins = options.inputs.iter().map(|path| followed(Origin::of(path)?));
        let origins = origins.collect::<Result<Vec<_>>>()?;
        if options.camera_certificate.is_some() && !origins.iter().any(Origin::is_encrypted) {
            invalid!("--camera-certificate is for https:// and rtsps://, but no --input is either");
        }
        let mut pass = Pass::open(&origins, options)?;
        pass.remarks().iter().for_each(|remark| tracing::info!("{remark}"));
        let first = pass.read()?.expect("a pass without samples fails");
        let target_shapes = pass.target_shapes();
        let window = |rows| Window::new(rows, &first.sample.inputs, &target_shapes);
        Ok(Self {
            options: options.clone(),
            origins,
            classes: pass.classes().cloned(),
            key_name: pass.key_name().map(String::from),
            table: pass.table().cloned(),
            expected_len: pass.expected_len().and_then(|len| len.checked_mul(options.epochs)),
            pass: Some(pass),
            epoch: 0,
            window: options.window.map(window).transpose()?,
            record_shapes: first.sample.inputs.iter().map(|input| input.shape.clone()).collect(),
            first: Some(first),
            target_shapes,
            target_layout: None,
            pace: options.fps.map(Pace::new),
            bookmark: None,
            position: 0,
        })
    }

    /// With the batch dimension: 1, or the window.
    pub fn input_shapes(&self) -> Vec<Vec<usize>> {
        let batch = self.options.window.unwrap_or(1);
        self.record_shapes.iter().map(|shape| [&[batch], &shape[1..]].concat()).collect()
    }

    /// As a batch of one.
    pub fn target_shapes(&self) -> Vec<Vec<usize>> {
        let arranged = |shape: &Vec<usize>| match self
            .target_layout
            .and_then(|own| Some((own, own.sides(&shape[1..])?)))
        {
            Some((own, sides)) => [&[1], &own.other().shape(sides)[..]].concat(),
            None => shape.clone(),
        };
        self.target_shapes.iter().map(arranged).collect()
    }

    /// From now on, a target that is a picture has the layout of the model's `output`.
    pub fn arrange_target_like(&mut self, output: &[usize]) {
        let ([target], [_, output @ ..]) = (&self.target_shapes[..], output) else { return };
        let (target, own) = (&target[1..], Layout::of(output).other());
        let sides = own.sides(target).filter(|&sides| Some(sides) == own.other().sides(output));
        if sides.is_some() && long_sides(target) != long_sides(output) {
            tracing::info!("the targets of shape {target:?} are taken as {own}");
            self.target_layout = Some(own);
        }
    }

    fn arranged(&self, mut item: Item) -> Item {
        if let Some(own) = self.target_layout {
            let target = item.sample.targets.pop().map(|target| own.convert(target, own.other()));
            item.sample.targets.extend(target);
        }
        item
    }

    /// If the targets are classes that have names.
    pub fn classes(&self) -> Option<&Classes> {
        self.classes.as_ref()
    }

    /// What [`Item::key`] is called: a column's name, or "file".
    pub fn key_name(&self) -> Option<&str> {
        self.key_name.as_deref()
    }

    /// If the first input is a table.
    pub fn table(&self) -> Option<TableInput> {
        self.table.clone()
    }

    /// Over all passes, where it is known.
    pub fn expected_len(&self) -> Option<u64> {
        self.expected_len
    }

    /// Whether opening it again gives the same samples.
    pub fn can_repeat(&self) -> bool {
        self.bookmark.is_some() || self.origins.iter().all(Origin::can_repeat)
    }

    /// The stream's name for the checkpoints in `folder`: that of an earlier run with these `flags`
    /// whose files have only grown since, or else `name`. None if the source cannot go back.
    pub fn keep_place(&mut self, folder: &Path, name: String, flags: u32) -> Option<String> {
        (self.can_repeat() || self.options.follow).then(|| {
            self.bookmark.insert(Bookmark::open(folder, name, flags, &self.options)).name.clone()
        })
    }

    /// To go on at sample `position`, the number of samples to [pass over](Self::pass_over).
    pub fn samples_before(&mut self, position: u64) -> Result<u64> {
        if let Some(bookmark) = &mut self.bookmark {
            // The checkpoint may be older than the file, and then the rows between are gone.
            self.position = bookmark.first_sample().min(position);
            bookmark.write(self.position)?;
        }
        Ok(position - self.position)
    }

    /// Leaves out the next `count` samples, at full speed. They still pass through the window.
    /// Returns the last, as it was before that.
    pub fn pass_over(&mut self, count: u64) -> Result<Option<Item>> {
        let mut last = None;
        for _ in 0..count {
            let Some(item) = self.read()? else { break };
            self.window.as_mut().map(|window| window.push(&item.sample));
            last = Some(item);
        }
        Ok(last.map(|item| self.arranged(item)))
    }

    fn read(&mut self) -> Result<Option<Item>> {
        let number = self.position;
        self.position += 1;
        if let Some(first) = self.first.take() {
            return Ok(Some(first));
        }
        let epoch = self.epoch;
        // The pass is put back only after a good sample, so an error ends the stream.
        while let Some(mut pass) = self.pass.take() {
            if let Some(item) = pass.read()? {
                let mut shapes = item.sample.inputs.iter().zip(&self.record_shapes);
                if let Some(changed) = shapes.position(|(input, shape)| input.shape != *shape) {
                    let problem = "its samples changed shape while being read";
                    return Err(Error::file(&self.origins[changed].name, problem));
                }
                if let Some(bookmark) = self.bookmark.as_mut().filter(|_| pass.opens_file()) {
                    // A full disk ends checkpoints, not the run.
                    bookmark.write(number).unwrap_or_else(|error| tracing::warn!("{error}"));
                }
                self.pass = Some(pass);
                let follows_break = item.follows_break || self.epoch != epoch;
                return Ok(Some(Item { epoch: self.epoch, follows_break, ..item }));
            }
            drop(pass);
            if self.epoch + 1 < self.options.epochs {
                self.epoch += 1;
                let pass = Pass::open(&self.origins, &self.options)?;
                if pass.target_shapes() != self.target_shapes
                    || pass.classes() != self.classes.as_ref()
                {
                    invalid!("the targets changed their shape or their classes between passes");
                }
                self.pass = Some(pass);
            }
        }
        Ok(None)
    }

    fn deliver(&mut self, mut item: Item) -> Item {
        if let Some(window) = &mut self.window {
            (item.sample, item.row) = window.push(&item.sample);
        }
        if let Some(pace) = &mut self.pace {
            std::thread::sleep(pace.wait(Instant::now()));
        }
        self.arranged(item)
    }
}

impl Iterator for Stream {
    type Item = Result<Item>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.read().transpose()?.map(|item| self.deliver(item)))
    }
}

/// Sample k is due k / fps seconds after the first, however late those before it were.
struct Pace {
    fps: f64,
    start: Option<Instant>,
    sent: u64,
}

impl Pace {
    fn new(fps: f64) -> Self {
        Self { fps, start: None, sent: 0 }
    }

    fn wait(&mut self, now: Instant) -> Duration {
        let due = Duration::from_secs_f64(self.sent as f64 / self.fps);
        self.sent += 1;
        due.saturating_sub(now - *self.start.get_or_insert(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_sample_does_not_move_the_schedule() {
        let (start, mut pace) = (Instant::now(), Pace::new(4.0));
        let waits = [0, 10, 700, 710, 800].map(|ms| pace.wait(start + Duration::from_millis(ms)));
        assert_eq!(waits, [0, 240, 0, 40, 200].map(Duration::from_millis));
    }
}
