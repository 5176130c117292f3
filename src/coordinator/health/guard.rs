//! Tells samples that lie far outside what the streams have shown. Its verdicts follow from the
//! samples and their order alone, and checkpoints keep its state.

use serde::{Deserialize, Serialize};

/// A value is far out once it passes its tensor's range by this many of that range's sizes.
const REACH: f32 = 4.0;
/// The same for a range that tells less: that of one channel, or of the first few samples.
const WIDE_REACH: f32 = 64.0;
/// No range counts as smaller, so probabilities, one-hot rows and pixels from 0 to 1 always pass.
const LEAST_SIZE: f32 = 2.5;
/// What the very first value may be.
const FIRST: Span = Span { low: -1e9, high: 1e9 };
/// With more channels than this, they are a flattened picture or sparse features, not sensors.
const MOST_CHANNELS: usize = 64;
/// The first samples are judged again, against each other, once there are this many.
const OPENING: usize = 16;
/// A range covers the last one to two blocks of this many samples.
const BLOCK: u32 = 2048;
/// So many different far samples are a new level, if they are over a fifth of the stream.
const DRIFT: usize = 32;
const EVIDENCE_PER_SAMPLE: usize = 4;
/// How long one far value must stay, beyond what a window can hold it for, to be a new level.
const PLATEAU: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Span {
    low: f32,
    high: f32,
}

impl Span {
    const EMPTY: Self = Self { low: f32::MAX, high: f32::MIN };

    fn of(values: &[f32]) -> Self {
        let single = |&value: &f32| Self { low: value, high: value };
        // Lanes that are independent of each other can be vectorised.
        let (chunks, rest) = values.as_chunks::<16>();
        let rest = rest.iter().map(single).fold(Self::EMPTY, Self::with);
        if chunks.is_empty() {
            return rest;
        }
        let (mut lows, mut highs) = ([f32::MAX; 16], [f32::MIN; 16]);
        for chunk in chunks {
            for ((low, high), &value) in lows.iter_mut().zip(&mut highs).zip(chunk) {
                *low = if value < *low { value } else { *low };
                *high = if value > *high { value } else { *high };
            }
        }
        lows.iter().zip(&highs).map(|(&low, &high)| Self { low, high }).fold(rest, Self::with)
    }

    fn with(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    fn peak(self) -> f32 {
        self.high.max(-self.low)
    }

    fn holds(self, other: Self) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    fn widened(self, reach: f32) -> Self {
        let margin = reach * (self.high - self.low).max(self.peak() / REACH).max(LEAST_SIZE);
        Self { low: self.low - margin, high: self.high + margin }
    }
}

/// The range of each of a tensor's channels.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Ranges(Vec<Span>);

impl Ranges {
    pub fn of(shape: &[usize], values: &[f32]) -> Self {
        let channels = shape.get(1).copied().filter(|&count| count <= MOST_CHANNELS);
        if channels == Some(values.len()) {
            return Self(values.iter().map(|&value| Span { low: value, high: value }).collect());
        }
        let mut spans = vec![Span::EMPTY; channels.unwrap_or(1)];
        for (channel, run) in runs(shape, values, spans.len()) {
            spans[channel] = spans[channel].with(Span::of(run));
        }
        Self(spans)
    }

    /// The largest magnitude.
    pub fn peak(&self) -> f32 {
        self.whole().peak().max(0.0)
    }

    fn whole(&self) -> Span {
        self.0.iter().copied().fold(Span::EMPTY, Span::with)
    }

    fn include(&mut self, other: &Self) {
        self.0.resize(other.0.len(), Span::EMPTY);
        self.0.iter_mut().zip(&other.0).for_each(|(span, other)| *span = span.with(*other));
    }

    /// What each channel may hold after these.
    fn limits(&self, reach: f32) -> impl Iterator<Item = Span> {
        let whole = if self.0.is_empty() { FIRST } else { self.whole().widened(reach) };
        let limit = move |span: &Span| {
            // A channel that has only been zero has shown no scale of its own.
            let own = if span.peak() > 0.0 { span.widened(WIDE_REACH) } else { whole };
            Span { low: own.low.max(whole.low), high: own.high.min(whole.high) }
        };
        self.0.iter().map(limit).chain(std::iter::repeat(whole))
    }

    fn allow(&self, other: &Self, reach: f32) -> bool {
        // Most samples bring nothing new, which is far quicker to see.
        let is_known = self.0.len() == other.0.len()
            && self.0.iter().zip(&other.0).all(|(known, &span)| known.holds(span));
        is_known || self.limits(reach).zip(&other.0).all(|(limit, &span)| limit.holds(span))
    }

    /// Of those samples that are not far from their median, and whether that is all of them.
    fn of_most(samples: &[Self]) -> (Self, bool) {
        let median = |end: &dyn Fn(&Self) -> f32| {
            let mut ends: Vec<f32> = samples.iter().map(end).collect();
            *ends.select_nth_unstable_by(samples.len() / 2, f32::total_cmp).1
        };
        let span = |c: usize| Span { low: median(&|s| s.0[c].low), high: median(&|s| s.0[c].high) };
        let middle = Self((0..samples[0].0.len()).map(span).collect());
        let (mut most, mut count) = (middle.clone(), 0);
        for sample in samples.iter().filter(|sample| middle.allow(sample, WIDE_REACH)) {
            most.include(sample);
            count += 1;
        }
        (most, count == samples.len())
    }
}

/// Each run of values that lie in one channel, with that channel.
fn runs<'a>(
    shape: &[usize],
    values: &'a [f32],
    channels: usize,
) -> impl Iterator<Item = (usize, &'a [f32])> {
    let len = if channels > 1 { shape[2..].iter().product() } else { values.len() };
    (0..channels).cycle().zip(values.chunks(len.max(1)))
}

/// One real tensor of a sample.
pub struct Reading<'a> {
    pub shape: &'a [usize],
    pub values: &'a [f32],
    pub ranges: &'a Ranges,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Ordinary,
    Outlier,
    /// One of the first samples, which have been learned from, has turned out to be an outlier.
    FalseStart,
}

/// What one tensor of the samples has shown.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Guard {
    known: Ranges,
    /// The part of `known` that came in this block, and how many samples that is.
    block: (Ranges, u32),
    /// The first samples, until they have been judged against each other.
    opening: Vec<Ranges>,
    settled: bool,
    /// The last few different outliers, and how much they weigh against the ordinary samples since.
    far: Vec<Ranges>,
    evidence: usize,
    /// A checksum of the last sample's far values, and how often in a row it has been the same.
    repeated: Option<(u32, usize)>,
}

impl Guard {
    pub fn judge(&mut self, reading: &Reading) -> Verdict {
        if self.known.0.len() != reading.ranges.0.len() && !self.known.0.is_empty() {
            *self = Self::default();
        }
        let reach = if self.settled { REACH } else { WIDE_REACH };
        if self.known.allow(reading.ranges, reach) {
            return self.accept(reading.ranges);
        }
        // One bad reading stays in a window for many samples, but it is no new evidence.
        let checksum = self.checksum_of_far_values(reading, reach);
        let repeats = self.repeated.filter(|last| last.0 == checksum).map_or(0, |last| last.1 + 1);
        self.repeated = Some((checksum, repeats));
        if repeats == 0 {
            self.evidence += EVIDENCE_PER_SAMPLE;
            self.far.drain(..self.far.len() / DRIFT);
            self.far.push(reading.ranges.clone());
        }
        if self.evidence >= DRIFT * EVIDENCE_PER_SAMPLE {
            self.adopt(&Ranges::of_most(&self.far).0);
        } else if repeats >= PLATEAU + reading.shape.iter().sum::<usize>() {
            self.adopt(reading.ranges);
        }
        Verdict::Outlier
    }

    fn accept(&mut self, ranges: &Ranges) -> Verdict {
        (self.evidence, self.repeated) = (self.evidence.saturating_sub(1), None);
        if self.evidence == 0 {
            self.far.clear();
        }
        self.known.include(ranges);
        self.block.0.include(ranges);
        self.block.1 += 1;
        if self.block.1 == BLOCK {
            self.known = std::mem::take(&mut self.block).0;
        }
        if self.settled {
            return Verdict::Ordinary;
        }
        self.opening.push(ranges.clone());
        if self.opening.len() < OPENING {
            return Verdict::Ordinary;
        }
        let (most, all) = Ranges::of_most(&self.opening);
        *self = Self::default();
        self.adopt(&most);
        if all { Verdict::Ordinary } else { Verdict::FalseStart }
    }

    fn adopt(&mut self, level: &Ranges) {
        let Self { known, block, .. } = std::mem::take(self);
        *self = Self { known, block, settled: true, ..Self::default() };
        self.known.include(level);
        self.block.0.include(level);
    }

    /// The same wherever in the tensor they lie.
    fn checksum_of_far_values(&self, reading: &Reading, reach: f32) -> u32 {
        let limits: Vec<Span> = self.known.limits(reach).take(reading.ranges.0.len()).collect();
        let far = runs(reading.shape, reading.values, limits.len()).flat_map(|(channel, run)| {
            let Span { low, high } = limits[channel];
            run.iter().filter(move |&&value| value < low || value > high)
        });
        far.fold(0, |sum, value| sum.wrapping_add(value.to_bits()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From -1 to 1.
    fn wave(k: usize) -> f32 {
        (1.7 * k as f32).sin()
    }

    /// The samples, of 5000, that get this verdict.
    fn judged(verdict: Verdict, shape: &[usize], sample: impl Fn(usize) -> Vec<f32>) -> Vec<usize> {
        let mut guard = Guard::default();
        let has_verdict = |&k: &usize| {
            let values = &sample(k);
            guard.judge(&Reading { shape, values, ranges: &Ranges::of(shape, values) }) == verdict
        };
        (0..5000).filter(has_verdict).collect()
    }

    fn outliers(value: impl Fn(usize) -> f32) -> Vec<usize> {
        judged(Verdict::Outlier, &[1, 1], |k| vec![value(k)])
    }

    #[test]
    fn error_codes_stay_outliers_though_they_come_often() {
        for (code, period) in [(9999.0, 200), (-1e3, 6), (1e30, 10), (f32::MAX, 50)] {
            let found = outliers(|k| if k % period == 2 { code } else { wave(k) });
            assert!(found.into_iter().eq((2..5000).step_by(period)), "{code}");
        }
    }

    #[test]
    fn a_small_channel_is_judged_by_its_own_range() {
        let row = |k| vec![1e5 + 1e3 * wave(k), if k == 700 { 9999.0 } else { 20.0 + wave(k) }];
        assert_eq!(judged(Verdict::Outlier, &[1, 2], row), [700]);
    }

    #[test]
    fn rare_classes_and_slow_growth_are_ordinary() {
        assert!(outliers(|k| f32::from(k == 4900)).is_empty());
        assert!(outliers(|k| 1.005f32.powi(k as i32) * wave(k)).is_empty());
        let sparse = |k| vec![500.0 * wave(k + 1), if k == 3000 { 400.0 } else { 0.0 }];
        assert!(judged(Verdict::Outlier, &[1, 2], sparse).is_empty());
    }

    #[test]
    fn a_new_level_is_adopted_without_the_spikes_in_it() {
        let jumping = |k| match k {
            0..1000 => wave(k),
            1010 | 1100 => 1e9,
            _ => 100.0 + wave(k),
        };
        assert!(outliers(jumping).into_iter().eq((1000..1032).chain([1100])));
        let flat = outliers(|k| if k < 1000 { 1.0 } else { 100.0 });
        assert!(flat.into_iter().eq(1000..1103));
    }

    #[test]
    fn a_reading_that_stays_in_a_window_is_no_new_level() {
        let reading = |k: usize| if k % 1000 == 500 { 9999.0 } else { wave(k) };
        let found = judged(Verdict::Outlier, &[1, 1, 300], |k| (k..k + 300).map(reading).collect());
        assert!(found.into_iter().eq((0..5000).filter(|k| (201..=500).contains(&(k % 1000)))));
    }

    #[test]
    fn an_outlier_at_the_very_start_is_found_afterwards() {
        let value = |k| if k % 100 == 0 { 9999.0 } else { wave(k) };
        assert_eq!(judged(Verdict::FalseStart, &[1, 1], |k| vec![value(k)]), [15]);
        assert!(outliers(value).into_iter().eq((100..5000).step_by(100)));
    }
}
