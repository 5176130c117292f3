//! One pass over the sources: each sample has a record of every input, and its target.

use std::fmt::Display;

use super::feed::Feed;
use super::source::{Content, Origin, Record, Request, TableInput};
use super::targets::Targets;
use super::{Classes, Item, StreamOptions};
use crate::error::{Error, Result, invalid};
use crate::tensor::RealSample;

pub struct Pass {
    feeds: Vec<Feed>,
    targets: Vec<Targets>,
    /// The rows before the one that completes the first sample.
    lead: u64,
    limit: u64,
    done: u64,
    /// Those done, and those that `--gaps` dropped before them.
    position: u64,
}

impl Pass {
    pub fn open(origins: &[Origin], options: &StreamOptions) -> Result<Self> {
        let target_origins =
            options.targets.iter().map(|path| Origin::of(path)).collect::<Result<Vec<_>>>()?;
        let mut all = target_origins.iter().chain(origins);
        if let Some(once) = all.find(|origin| options.epochs > 1 && !origin.can_repeat()) {
            let problem = "can be read only once; leave out --epochs, or save it to a file first";
            return Err(Error::file(&once.name, problem));
        }
        let mut feeds = open_feeds(origins, options)?;
        let lead_of = |feed: &Feed| feed.rows().map_or(0, |rows| rows as u64 - 1);
        let lead = feeds.iter().map(lead_of).max().unwrap_or(0);
        feeds.iter_mut().for_each(|feed| feed.skip = lead - lead_of(feed));
        let open = |(index, origin): (usize, &Origin)| {
            let columns = options.target_columns.get(index).filter(|list| !list.is_empty());
            Targets::open(origin, columns.map(String::as_str), &feeds, lead, options)
        };
        let targets = target_origins.iter().enumerate().map(open).collect::<Result<_>>()?;
        let limit = options.frames.unwrap_or(u64::MAX);
        let pass = Self { feeds, targets, lead, limit, done: 0, position: 0 };
        // With no targets, the names are for the results.
        if !options.classes.is_empty()
            && pass.classes().is_none()
            && !pass.target_shapes().is_empty()
        {
            invalid!(
                "--classes is for labels in a table or in folders' names; leave it out, or give --target-columns"
            );
        }
        let mut counted = pass.feeds.iter().filter_map(|feed| Some((feed, feed.count()?)));
        if let Some((first, count)) = counted.next() {
            if let Some((feed, own)) = counted.find(|(_, own)| limit.min(*own) != limit.min(count))
            {
                return Err(unequal(first, count, feed, own));
            }
            pass.check_targets(count)?;
        }
        Ok(pass)
    }

    /// What was made of each table and of the labels, for the log.
    pub fn remarks(&self) -> Vec<String> {
        let inputs =
            self.feeds.iter().flat_map(|feed| feed.remarks().map(|said| (&feed.name, Some(said))));
        let targets = self.targets.iter().map(|targets| (&targets.name, targets.remark.clone()));
        let files = inputs
            .chain(targets)
            .filter_map(|(name, remark)| Some(format!("{}: {}", name.display(), remark?)));
        files
            .chain(self.classes().map(|classes| format!("the classes, from 0, are {classes}")))
            .collect()
    }

    /// Where no source tells, the number of targets does: any other is an error.
    pub fn expected_len(&self) -> Option<u64> {
        let counted = self.targets.iter().find(|targets| targets.is_counted());
        let targets = counted.map(|t| t.count.start().saturating_sub(self.lead));
        self.feeds.iter().find_map(Feed::count).or(targets).map(|count| count.min(self.limit))
    }

    /// The first input that carries targets itself.
    fn labelled(&self) -> Option<usize> {
        self.feeds.iter().position(|feed| feed.source.target_shape().is_some())
    }

    pub fn target_shapes(&self) -> Vec<Vec<usize>> {
        match &self.targets[..] {
            [] => self
                .labelled()
                .and_then(|feed| self.feeds[feed].source.target_shape())
                .into_iter()
                .collect(),
            targets => targets.iter().map(|targets| targets.shape.clone()).collect(),
        }
    }

    /// Of the first target that has any.
    pub fn classes(&self) -> Option<&Classes> {
        match &self.targets[..] {
            [] => self.feeds[self.labelled()?].source.classes(),
            targets => targets.iter().find_map(|targets| targets.classes.as_ref()),
        }
    }

    pub fn table(&self) -> Option<&TableInput> {
        self.feeds[0].table()
    }

    /// Of the first input that has keys.
    pub fn key_name(&self) -> Option<&str> {
        self.feeds.iter().find_map(|feed| feed.source.key_name())
    }

    /// A pass has at least one sample, or fails. It leaves the item's epoch and row at 0.
    pub fn read(&mut self) -> Result<Option<Item>> {
        if self.done == self.limit {
            return Ok(None);
        }
        let Some(mut records) = self.read_in_step()? else {
            let (samples, lead) = (self.feeds[0].position(), self.lead);
            self.targets.iter_mut().try_for_each(|targets| targets.count_past(samples + lead))?;
            return self.check_targets(samples).map(|()| None);
        };
        let keyed = self.feeds.iter().position(|feed| feed.source.key_name().is_some());
        let key = keyed.and_then(|feed| records[feed].key.take());
        let follows_break = records.iter().any(|record| record.follows_break);
        let (inputs, mut own): (Vec<_>, Vec<_>) =
            records.into_iter().map(|record| (record.input, record.target)).unzip();
        let mut targets = Vec::new();
        let before = std::mem::replace(&mut self.position, self.feeds[0].position());
        for index in 0..self.targets.len() {
            for _ in before + 1..self.position {
                self.targets[index].read()?;
            }
            let row = self.targets[index]
                .read()?
                .ok_or_else(|| self.miscount(&self.targets[index], "more"))?;
            targets.push(Some(row).filter(|row| !row.data.iter().all(|value| value.is_nan())));
        }
        targets.extend(
            self.labelled().filter(|_| self.targets.is_empty()).map(|feed| own.swap_remove(feed)),
        );
        // A sample that lacks one target is not learned from.
        let targets = targets.into_iter().collect::<Option<_>>().unwrap_or_default();
        self.done += 1;
        let sample = RealSample { inputs, targets, ignored_rows: Vec::new(), resets_state: false };
        Ok(Some(Item { sample, epoch: 0, row: 0, key, follows_break }))
    }

    /// A row that one input drops is dropped from all.
    fn read_in_step(&mut self) -> Result<Option<Vec<Record>>> {
        let mut records = self.feeds.iter_mut().map(Feed::read).collect::<Result<Vec<_>>>()?;
        loop {
            let reach = |&i: &usize| self.feeds[i].position() + u64::from(records[i].is_none());
            let all = 0..records.len();
            let furthest = all.clone().max_by_key(reach).expect("a model has an input");
            let is_open = |&i: &usize| records[i].is_some();
            if let Some(i) = all.clone().filter(is_open).find(|i| reach(i) < reach(&furthest)) {
                records[i] = self.feeds[i].read()?;
                continue;
            }
            let Some(ended) = all.clone().filter(|i| !is_open(i)).min_by_key(reach) else {
                return Ok(records.into_iter().collect());
            };
            let is_longer = |i: &usize| is_open(i) || reach(i) > reach(&ended);
            let (feed, count) = (&self.feeds[ended], self.feeds[ended].position());
            return match all.clone().find(is_longer) {
                Some(other) => Err(unequal(feed, count, &self.feeds[other], "more")),
                None => Ok(None),
            };
        }
    }

    /// See [`Source::opens_file`](super::source::Source::opens_file).
    pub fn opens_file(&self) -> bool {
        self.feeds[0].source.opens_file()
    }

    fn check_targets(&self, samples: u64) -> Result<()> {
        let used = |rows: &u64| rows.saturating_sub(self.lead).min(self.limit);
        let fits = |Targets { count, .. }: &Targets| {
            (used(count.start())..=used(count.end())).contains(&samples.min(self.limit))
        };
        let unfit = self.targets.iter().find(|targets| !fits(targets));
        unfit.map_or(Ok(()), |targets| Err(self.miscount(targets, samples + self.lead)))
    }

    fn miscount(&self, targets: &Targets, found: impl Display) -> Error {
        let (units, unit) = match &self.feeds[0] {
            _ if self.lead > 0 => ("rows", "row"),
            feed if feed.is_paired() => ("samples", "pair of frames"),
            _ => ("samples", "sample"),
        };
        let problem = format!(
            "holds {} targets, but {} gives {found} {units}; give one target for each {unit}, \
             or stop early with --frames",
            targets.count.start(),
            self.feeds[0].name.display()
        );
        Error::file(&targets.name, problem)
    }
}

fn unequal(feed: &Feed, count: u64, other: &Feed, others: impl Display) -> Error {
    let problem = format!(
        "gives {count} samples, but {} gives {others}; make them equal, or stop early with --frames",
        other.name.display()
    );
    Error::file(&feed.name, problem)
}

/// A flag that is given once holds for all.
fn nth<T>(values: &[T], index: usize) -> Option<&T> {
    values.get(if values.len() == 1 { 0 } else { index })
}

fn open_feeds(origins: &[Origin], options: &StreamOptions) -> Result<Vec<Feed>> {
    let (mut feeds, mut tables) = (Vec::new(), Vec::<&Origin>::new());
    let own_targets =
        options.target_columns.first().map(String::as_str).filter(|_| options.targets.is_empty());
    for (index, (origin, input)) in origins.iter().zip(&options.model_inputs).enumerate() {
        let request = Request {
            options,
            input,
            columns: nth(&options.columns, tables.len()).map(String::as_str),
            target_columns: own_targets
                .filter(|_| tables.first().is_none_or(|first| first.name == origin.name)),
            mean: nth(&options.mean, index).map_or(&[][..], Vec::as_slice),
            deviation: nth(&options.deviation, index).map_or(&[][..], Vec::as_slice),
        };
        let feed = Feed::open(origin, &request)?;
        tables.extend(feed.rows().map(|_| origin));
        feeds.push(feed);
    }
    if tables.is_empty()
        && (options.rows.is_some() || !options.columns.is_empty() || own_targets.is_some())
    {
        invalid!(
            "--columns, --target-columns and --rows are for tables, but no --input is one; leave them out"
        );
    }
    if options.columns.len() > 1 && options.columns.len() != tables.len() {
        invalid!("give --columns once, with commas between the columns, or once for each table");
    }
    if let Some(size) = options.size {
        let suits = |feed: &Feed| match feed.source.content() {
            Content::Pictures => true,
            Content::Arrays { shape } => {
                shape[1..].windows(2).any(|sides| sides == [size.height, size.width])
            }
            Content::Table(_) => false,
        };
        if !feeds.iter().any(suits) {
            invalid!(
                "--size resizes pictures, but arrays and tables are taken as they are; leave it out"
            );
        }
    }
    Ok(feeds)
}
