//! The time and memory that a stage would take, from what the workers measured.

use std::ops::Range;

use super::cuts::best_balance;
use crate::link::LinkCost;
use crate::program::{Compiler, Space, StageSpec};

#[derive(Debug, Clone)]
pub struct DeviceCosts {
    pub layer_seconds: Vec<f64>,
    pub host_copy_speed: f64,
    /// Stages with equal numbers take turns on one device.
    pub device: usize,
    /// What this stage may use of the device's own memory, if that has any.
    pub memory_limit: Option<u64>,
}

#[derive(Debug, Clone)]
pub struct Costs {
    /// In the order of the stages.
    pub devices: Vec<DeviceCosts>,
    /// Between each stage and the next.
    pub links: Vec<LinkCost>,
}

/// Seconds per sample.
#[derive(Debug, Clone)]
pub struct Prediction {
    /// Each layer on its stage's device.
    pub layers: Vec<f64>,
    pub compute: Vec<f64>,
    pub transfer: Vec<f64>,
    /// Between two results.
    pub period: f64,
    /// The whole network on the fastest of the devices.
    pub single_device: f64,
}

/// Running totals, which give any range of layers its sum at once.
struct Totals(Vec<f64>);

impl Totals {
    fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut totals = vec![0.0];
        values.into_iter().for_each(|value| totals.push(totals[totals.len() - 1] + value));
        Self(totals)
    }

    fn over(&self, layers: Range<usize>) -> f64 {
        self.0[layers.end] - self.0[layers.start]
    }
}

/// The bytes that cross a cut before each layer, and after the last, in both directions.
fn cut_bytes(compiler: &Compiler) -> Vec<f64> {
    let count = compiler.network.layer_count();
    let back = |layer| {
        if layer < count && !compiler.scores_before(layer) {
            compiler.gradient_layout(layer).len
        } else {
            compiler.target_layout().len
        }
    };
    (0..=count)
        .map(|layer| 4.0 * (compiler.crossing_layout(layer).len + back(layer)) as f64)
        .collect()
}

impl Costs {
    fn transfer(&self, cut_bytes: &[f64], stage: usize, layers: Range<usize>) -> f64 {
        let side = |link: Option<&LinkCost>, bytes: f64| match link {
            Some(link) => link.seconds_per_message + bytes * link.seconds_per_byte,
            None => bytes / self.devices[stage].host_copy_speed,
        };
        let left = stage.checked_sub(1).map(|link| &self.links[link]);
        side(left, cut_bytes[layers.start]) + side(self.links.get(stage), cut_bytes[layers.end])
    }

    /// None if no cuts fit the devices' memory. None falls between the uses of a weight that learns.
    /// Under local learning, as many as can be fall at stops, where they delay no gradient.
    pub fn best_balance(&self, compiler: &Compiler) -> Option<Vec<usize>> {
        let mut stops: Vec<(usize, usize)> = (0..compiler.network.layer_count())
            .filter_map(|layer| Some((layer, compiler.stop_before(layer)?)))
            .collect();
        stops.dedup_by_key(|stop| stop.1);
        let at_stops = |layers: &Range<usize>| {
            let ends = [layers.start, layers.end].map(|layer| compiler.stop_before(layer));
            if self.devices.len() <= stops.len() + 1 {
                layers.start == 0 || (ends[0].is_some() && ends[0] != ends[1])
            } else {
                stops
                    .iter()
                    .all(|(layer, own)| !layers.contains(layer) || ends.contains(&Some(*own)))
            }
        };
        let local = (!stops.is_empty()).then(|| self.best_among(compiler, &at_stops));
        local.flatten().or_else(|| self.best_among(compiler, &|_| true))
    }

    fn best_among(
        &self,
        compiler: &Compiler,
        allows: &dyn Fn(&Range<usize>) -> bool,
    ) -> Option<Vec<usize>> {
        let (layers, stages) = (compiler.network.layer_count(), self.devices.len());
        let (cut_bytes, memory) = (cut_bytes(compiler), Memory::of(compiler));
        let compute: Vec<_> =
            self.devices.iter().map(|d| Totals::of(d.layer_seconds.iter().copied())).collect();
        let sharers = |own: &DeviceCosts| {
            self.devices.iter().filter(|other| other.device == own.device).count() as f64
        };
        let sharers: Vec<f64> = self.devices.iter().map(sharers).collect();
        let floor =
            |stage: usize, layers: Range<usize>| compute[stage].over(layers) * sharers[stage];
        let cost = |stage: usize, layers: Range<usize>| {
            let later = if compiler.scores_before(layers.end) { 0 } else { stages - 1 - stage };
            let slots = 1 + compiler
                .learning
                .as_ref()
                .map_or(0, |learning| learning.gradients.delay(later));
            let messages = 3.0 * (cut_bytes[layers.start] + cut_bytes[layers.end]);
            if !compiler.can_cut_before(layers.start)
                || !allows(&layers)
                || self.devices[stage].memory_limit.is_some_and(|limit| {
                    memory.bytes(layers.clone(), slots) + messages > limit as f64
                })
            {
                return f64::INFINITY;
            }
            floor(stage, layers.clone()) + self.transfer(&cut_bytes, stage, layers) * sharers[stage]
        };
        best_balance(layers, stages, cost, floor)
    }

    pub fn predict(&self, compiler: &Compiler, balance: &[usize]) -> Prediction {
        let cut_bytes = cut_bytes(compiler);
        let (mut layers, mut compute, mut transfer) = (Vec::new(), Vec::new(), Vec::new());
        let mut load = vec![0.0; self.devices.len()];
        for (stage, (spec, device)) in
            StageSpec::all(balance).into_iter().zip(&self.devices).enumerate()
        {
            let own = &device.layer_seconds[spec.layers.clone()];
            layers.extend(own);
            compute.push(own.iter().sum::<f64>());
            transfer.push(self.transfer(&cut_bytes, stage, spec.layers));
            load[device.device] += compute[stage] + transfer[stage];
        }
        let ends = cut_bytes[0] + cut_bytes[layers.len()];
        let alone = |device: &DeviceCosts| {
            device.layer_seconds.iter().sum::<f64>() + ends / device.host_copy_speed
        };
        let single_device = self.devices.iter().map(alone).fold(f64::INFINITY, f64::min);
        Prediction {
            layers,
            compute,
            transfer,
            period: load.into_iter().fold(0.0, f64::max),
            single_device,
        }
    }
}

/// Estimates a stage's memory without compiling it.
struct Memory {
    parameters: Totals,
    saved: Totals,
    scratch: f64,
}

impl Memory {
    fn of(compiler: &Compiler) -> Self {
        let count = compiler.network.layer_count();
        let whole = compiler.compile(&StageSpec { layers: 0..count, later_stages: 0 });
        let mut parameters = vec![0.0; count];
        for owned in &whole.parameters {
            parameters[owned.layer] += (owned.parameter.len() * whole.copies(owned)) as f64;
        }
        for part in &whole.states {
            parameters[part.state.layer] += (part.words.len() * whole.state_slots) as f64;
        }
        let saved =
            (0..count).map(|layer| whole.saved_by_layer.get(&layer).map_or(0.0, |&len| len as f64));
        Self {
            parameters: Totals::of(parameters),
            saved: Totals::of(saved),
            scratch: whole.space_len(Space::Scratch) as f64,
        }
    }

    fn bytes(&self, layers: Range<usize>, slots: usize) -> f64 {
        4.0 * (self.parameters.over(layers.clone())
            + slots as f64 * self.saved.over(layers)
            + self.scratch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Builder, Input, Network};
    use crate::ops::Linear;

    /// Four linear layers whose second output is a thousand times larger than the others.
    fn bulging() -> Compiler {
        let mut net = Builder::new("bulging", vec![Input { shape: vec![16], ..Input::default() }]);
        for features in [16, 16_000, 16, 16] {
            net.then(Linear::new(features, false));
        }
        Compiler::new(Network::new(net.finish(), &[vec![1, 16]]).unwrap(), None).unwrap()
    }

    fn two_devices(seconds_per_byte: f64) -> Costs {
        let device = |device| DeviceCosts {
            layer_seconds: vec![1.0, 1.0, 1.0, 1.1],
            host_copy_speed: 1e12,
            device,
            memory_limit: None,
        };
        Costs {
            devices: vec![device(0), device(1)],
            links: vec![LinkCost { seconds_per_message: 0.0, seconds_per_byte }],
        }
    }

    #[test]
    fn a_slow_link_moves_the_cut_away_from_a_large_tensor() {
        assert_eq!(two_devices(1e-6).best_balance(&bulging()).unwrap(), [2, 2]);
        assert_eq!(two_devices(1e-4).best_balance(&bulging()).unwrap(), [3, 1]);
    }

    #[test]
    fn a_small_device_gets_only_what_fits() {
        let mut costs = two_devices(0.0);
        costs.devices[0].memory_limit = Some(500_000);
        assert_eq!(costs.best_balance(&bulging()).unwrap(), [1, 3]);
        costs.devices[1].memory_limit = Some(500_000);
        assert_eq!(costs.best_balance(&bulging()), None);
    }

    #[test]
    fn stages_on_one_device_add_up() {
        let mut costs = two_devices(0.0);
        assert!((costs.predict(&bulging(), &[2, 2]).period - 2.1).abs() < 1e-6);
        costs.devices[1].device = 0;
        assert!((costs.predict(&bulging(), &[2, 2]).period - 4.1).abs() < 1e-6);
    }
}
