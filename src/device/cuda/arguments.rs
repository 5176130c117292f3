//! The structures that kernels take, laid out like their namesakes in `kernels/`, and grid sizes.

use bytemuck::NoUninit;

use super::api::Address;
use super::kernels::THREADS;
use crate::model::{Compensation, Optimizer};
use crate::ops;
use crate::program::product::Product;
use crate::program::{self, Axis, Combination, ConvShape, Dims, Grouping};

/// Fills the largest GPUs. It is the same on all, as it sets the order of sums.
pub const MAX_BLOCKS: usize = 2048;

/// For a kernel that strides over `count` items.
pub fn grid(count: usize) -> [usize; 2] {
    [count.div_ceil(THREADS).clamp(1, MAX_BLOCKS), 1]
}

/// How many of `count` neighbours in memory a block takes side by side: up to a warp.
pub fn lanes(count: usize) -> usize {
    count.next_power_of_two().min(32)
}

/// Its kind, and up to two numbers.
#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Function(u32, f32, f32);

impl From<Option<ops::Function>> for Function {
    fn from(function: Option<ops::Function>) -> Self {
        use ops::Function::*;
        let Some(function) = function else { return Self(0, 0.0, 0.0) };
        match function {
            Relu => Self(1, 0.0, 0.0),
            LeakyRelu(slope) => Self(2, slope, 0.0),
            Sigmoid => Self(3, 0.0, 0.0),
            Tanh => Self(4, 0.0, 0.0),
            Clip(least, most) => Self(5, least, most),
            Silu => Self(6, 0.0, 0.0),
            Gelu => Self(7, 0.0, 0.0),
            GeluTanh => Self(8, 0.0, 0.0),
            HardSwish => Self(9, 0.0, 0.0),
            HardSigmoid(slope, offset) => Self(10, slope, offset),
            Elu(alpha) => Self(11, alpha, 0.0),
            Softplus => Self(12, 0.0, 0.0),
            Erf => Self(13, 0.0, 0.0),
            Exp => Self(14, 0.0, 0.0),
            Log => Self(15, 0.0, 0.0),
            Abs => Self(16, 0.0, 0.0),
            Power(power) => Self(17, power, 0.0),
            Affine(scale, shift) => Self(18, scale, shift),
            Sin => Self(19, 0.0, 0.0),
            Cos => Self(20, 0.0, 0.0),
            Atan => Self(21, 0.0, 0.0),
            Floor => Self(22, 0.0, 0.0),
            Round => Self(23, 0.0, 0.0),
            Sign => Self(24, 0.0, 0.0),
            Log1p => Self(25, 0.0, 0.0),
            Expm1 => Self(26, 0.0, 0.0),
            Root => Self(27, 0.0, 0.0),
        }
    }
}

/// The innermost first: each one's size, and its stride in `a` and in `b`.
#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
struct Axes {
    count: u32,
    axes: [[u32; 3]; Axis::MOST],
}

#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Terms {
    a: Address,
    b: Address,
    kept: Axes,
    summed: Axes,
    combiner: u32,
    scale: f32,
}

impl Terms {
    pub fn new(combination: &Combination, a: Address, b: Address) -> Self {
        let [kept, summed] = [&combination.kept, &combination.summed].map(|given| {
            let mut axes = [[0; 3]; Axis::MOST];
            for (place, Axis { size, strides }) in axes.iter_mut().zip(given.iter().rev()) {
                *place = [*size, strides[0], strides[1]].map(|n| n as u32);
            }
            Axes { count: given.len() as u32, axes }
        });
        Self { a, b, kept, summed, combiner: combination.combiner as u32, scale: combination.scale }
    }
}

#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Epilogue {
    pub bias: Address,
    pub norm: Address,
    pub addend: Address,
    pub gate_output: Address,
    pub activation: Function,
    pub gate: Function,
}

#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Matrices {
    rows: u32,
    channels: u32,
    lanes: u32,
}

/// The rows, the terms of each, and the threads that share one.
#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Runs([u32; 3]);

impl Runs {
    /// With its grid.
    pub fn new(rows: usize, terms: usize) -> (Self, [usize; 2]) {
        let threads = (terms.next_power_of_two() / 4).clamp(1, THREADS);
        (Self([rows, terms, threads].map(|n| n as u32)), grid(rows * threads))
    }
}

/// The lines of a sample, its groups, and their width.
#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Groups([u32; 3]);

impl Groups {
    pub fn new(grouping: Grouping, lines: usize) -> Self {
        Self([lines, grouping.groups, grouping.width].map(|n| n as u32))
    }
}

/// Who computes an output of a combination. The shapes alone decide, as it sets the order of sums.
pub enum Combining {
    Product(Product),
    /// One thread.
    Alone,
    /// This many neighbouring threads, for terms that lie side by side.
    Rows {
        width: usize,
    },
    /// Many blocks, for few outputs with long sums.
    Columns(Columns),
}

impl Combining {
    pub fn of(combination: &Combination) -> Self {
        let (terms, outputs) = (Axis::count(&combination.summed), Axis::count(&combination.kept));
        let side_by_side = combination.summed.last().is_some_and(|axis| axis.strides.contains(&1));
        if let Some(product) = Product::of(combination) {
            Self::Product(product)
        } else if side_by_side && terms >= 16 && (terms <= 32 * THREADS || outputs >= 128) {
            Self::Rows { width: (terms.next_power_of_two() / 4).min(THREADS) }
        } else if terms > 128 && outputs < 1 << 16 {
            Self::Columns(Columns { matrices: 1, rows: terms, channels: outputs })
        } else {
            Self::Alone
        }
    }
}

/// A reduction of the columns of some `[rows, channels]` matrices, in two launches.
#[derive(Clone, Copy)]
pub struct Columns {
    matrices: usize,
    rows: usize,
    channels: usize,
}

impl Columns {
    /// The size, in values, of the largest thing that is reduced.
    const PART_LEN: usize = 3;

    pub fn over_batch(dims: Dims) -> Self {
        Self { matrices: 1, rows: dims.pixels(), channels: dims.channels }
    }

    /// If a sample has several pixels.
    pub fn of_samples(grouping: Grouping) -> Option<Self> {
        let (matrices, rows, channels) =
            (grouping.samples, grouping.pixels, grouping.dims().channels);
        (rows > 1).then_some(Self { matrices, rows, channels })
    }

    /// If the pool's window is the whole picture.
    pub fn of_pool(ConvShape { input, window, .. }: &ConvShape) -> Option<Self> {
        let whole = window.kernel == [input.height, input.width] && window.padding == [0, 0];
        whole.then_some(Self {
            matrices: input.batch,
            rows: window.taps(),
            channels: input.channels,
        })
    }

    fn blocks(&self) -> usize {
        self.matrices * self.channels.div_ceil(lanes(self.channels))
    }

    /// Each thread gets at least eight rows, and the second launch stays short.
    pub fn parts(&self) -> usize {
        let depth = THREADS / lanes(self.channels);
        self.rows.div_ceil(8 * depth).min(MAX_BLOCKS / self.blocks()).clamp(1, 512)
    }

    /// The values that the first launch leaves for the second.
    pub fn parts_len(&self) -> usize {
        self.matrices * self.parts() * self.channels * Self::PART_LEN
    }

    /// The table and the grid of each launch.
    pub fn launches(&self) -> [(Matrices, [usize; 2]); 2] {
        let (channels, lanes) = (self.channels as u32, lanes(self.channels) as u32);
        [(self.rows, self.parts()), (self.parts(), 1)].map(|(rows, parts)| {
            (Matrices { rows: rows as u32, channels, lanes }, [self.blocks(), parts])
        })
    }
}

/// A `Clock` in device memory, in words: the options and the count, then what a step derives.
pub const CLOCK_LEN: usize = 36;

pub fn clock(steps: u64, optimizer: &Optimizer, delay: usize) -> Vec<f32> {
    let Optimizer { learning_rate, momentum, beta2, epsilon, .. } = *optimizer;
    let [decay, decoupled] = optimizer.decays();
    let Compensation { at_once, blend } = Compensation::new(optimizer, delay);
    let options = [
        learning_rate,
        momentum,
        beta2,
        epsilon,
        decay,
        decoupled,
        delay as f64,
        at_once,
        blend,
        optimizer.clip_grad_norm,
    ];
    let mut words = [0u64; CLOCK_LEN / 2];
    words[..options.len()].copy_from_slice(&options.map(f64::to_bits));
    words[options.len()] = steps;
    bytemuck::pod_collect_to_vec(&words)
}

#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Learned {
    pub values: Address,
    pub first: Address,
    pub second: Address,
    pub third: Address,
    pub sums: Address,
    pub clock: Address,
    pub formula: u64,
}

#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Lookup {
    indexes: Address,
    /// The outer size, the size, the count, the inner size, the width, and whether it is by value.
    numbers: [u32; 6],
}

impl Lookup {
    pub fn new(lookup: program::Lookup, indexes: Address) -> Self {
        let program::Lookup { outer, size, count, inner, width, by_value } = lookup;
        Self {
            indexes,
            numbers: [outer, size, count, inner, width, by_value.into()].map(|n| n as u32),
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Norm {
    pub weight: Address,
    pub bias: Address,
    pub running_mean: Address,
    pub running_variance: Address,
    pub statistics: Address,
    pub epsilon: f32,
    pub momentum: f32,
}

#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Pool {
    batch: u32,
    channels: u32,
    /// Down, then across: the input, output, kernel, stride and padding.
    slides: [[u32; 5]; 2],
}

impl From<&ConvShape> for Pool {
    fn from(ConvShape { input, output, window, .. }: &ConvShape) -> Self {
        let slide = |axis: usize, input, output| {
            [input, output, window.kernel[axis], window.stride[axis], window.padding[axis]]
                .map(|n| n as u32)
        };
        let slides = [slide(0, input.height, output.height), slide(1, input.width, output.width)];
        Self { batch: input.batch as u32, channels: input.channels as u32, slides }
    }
}

#[repr(C)]
#[derive(Clone, Copy, NoUninit)]
pub struct Scored {
    pub output: Address,
    pub classes: Address,
    pub target: Address,
    pub row_weights: Address,
    pub gradient: Address,
    pub parts: Address,
    /// The batch, channels, height and width.
    pub dims: [u32; 4],
}
