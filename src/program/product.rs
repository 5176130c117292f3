//! Recognises matrix products among the combinations, and words them as BLAS does: by columns.

use super::{Axis, Combination, Combiner};

/// Beyond this, the launches would cost more than the general kernel's slowness.
const MOST_LAUNCHES: usize = 256;

/// A column-major matrix, or its transpose if `turned`.
#[derive(Debug, Clone, Copy)]
pub struct Matrix {
    pub turned: bool,
    pub leading: usize,
    /// From one matrix of the batch to the next.
    pub step: usize,
}

/// One strided batched product. `starts` are in the left factor, the right one and the result.
#[derive(Debug, Clone, Copy)]
pub struct Launch {
    pub starts: [usize; 3],
    /// To what an earlier launch wrote.
    pub adds: bool,
}

/// `result = scale * left * right` for a batch, in one or more launches.
#[derive(Debug)]
pub struct Product {
    /// Whether the left factor is the combination's second operand.
    pub swapped: bool,
    /// The rows, the columns and the depth.
    pub sizes: [usize; 3],
    pub batch: usize,
    /// The left factor, the right one and the result.
    pub matrices: [Matrix; 3],
    pub scale: f32,
    pub launches: Vec<Launch>,
}

/// An axis, with its strides in the left factor, the right one and the result.
#[derive(Clone, Copy, PartialEq)]
struct Walk {
    size: usize,
    strides: [usize; 3],
}

impl Product {
    /// None also for a matrix times a vector, which memory bounds and a reduction does as well.
    pub fn of(Combination { combiner, kept, summed, scale }: &Combination) -> Option<Self> {
        let swapped = kept.last().filter(|_| *combiner == Combiner::Multiply)?.strides[0] == 0;
        let walk = |axis: &Axis, in_result| {
            let [a, b] = axis.strides;
            Walk {
                size: axis.size,
                strides: if swapped { [b, a, in_result] } else { [a, b, in_result] },
            }
        };
        let mut others: Vec<Walk> = (kept.iter().enumerate())
            .map(|(index, axis)| walk(axis, Axis::count(&kept[index + 1..])))
            .collect();
        // The result is dense, so its innermost axis has to be the rows.
        let rows = others.pop().filter(|rows| rows.strides[1] == 0)?;
        others.extend(summed.iter().map(|axis| walk(axis, 0)));

        let pairs = (0..others.len()).flat_map(|c| (0..others.len()).map(move |d| (c, d)));
        let fitting = pairs.filter_map(|(c, d)| {
            let (columns, depth) = (others[c], others[d]);
            (columns.strides[0] == 0 && depth.strides[2] == 0).then_some(())?;
            let forms = [form(rows, depth, 0)?, form(depth, columns, 1)?, form(rows, columns, 2)?];
            Some(([c, d], forms))
        });
        let ([c, d], forms) =
            fitting.max_by_key(|([c, d], _)| others[*c].size * others[*d].size)?;
        // The summed axes come last, so `d` is after `c`.
        let (depth, columns) = (others.remove(d), others.remove(c));
        let widest =
            (0..others.len()).filter(|&i| others[i].strides[2] > 0).max_by_key(|&i| others[i].size);
        let batch = widest.map_or(Walk { size: 1, strides: [0; 3] }, |index| others.remove(index));
        (others.iter().map(|axis| axis.size).product::<usize>() <= MOST_LAUNCHES).then(|| Self {
            swapped,
            sizes: [rows.size, columns.size, depth.size],
            batch: batch.size,
            matrices: [0, 1, 2].map(|i| Matrix { step: batch.strides[i], ..forms[i] }),
            scale: *scale,
            launches: launches(&others),
        })
    }
}

/// Of the matrix that two axes span in one of the three tensors, if BLAS can address it.
fn form(rows: Walk, columns: Walk, tensor: usize) -> Option<Matrix> {
    match [rows.strides[tensor], columns.strides[tensor]] {
        [1, leading] if leading >= rows.size => Some(Matrix { turned: false, leading, step: 0 }),
        [leading, 1] if leading >= columns.size => Some(Matrix { turned: true, leading, step: 0 }),
        _ => None,
    }
}

/// One for each place along the axes that a launch does not cover.
fn launches(axes: &[Walk]) -> Vec<Launch> {
    axes.iter().fold(vec![Launch { starts: [0; 3], adds: false }], |outer, axis| {
        let at = |launch: Launch, place: usize| Launch {
            starts: [0, 1, 2].map(|i| launch.starts[i] + place * axis.strides[i]),
            adds: launch.adds || place > 0 && axis.strides[2] == 0,
        };
        outer
            .iter()
            .flat_map(|&launch| (0..axis.size).map(move |place| at(launch, place)))
            .collect()
    })
}

#[cfg(test)]
mod tests {
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    /// Whole numbers, so that the order of a sum does not matter.
    fn value(operand: usize, at: usize) -> f32 {
        ((at * 7 + operand * 3) % 11) as f32 - 5.0
    }

    fn plainly(Combination { kept, summed, scale, .. }: &Combination) -> Vec<f32> {
        let mut y = vec![0.0; Axis::count(kept)];
        for index in 0..y.len() * Axis::count(summed) {
            let (mut rest, mut at) = (index, [0, 0]);
            for axis in kept.iter().chain(summed).rev() {
                at = [0, 1].map(|i| at[i] + rest % axis.size * axis.strides[i]);
                rest /= axis.size;
            }
            y[index / Axis::count(summed)] += scale * value(0, at[0]) * value(1, at[1]);
        }
        y
    }

    fn as_blas_would(product: &Product, len: usize) -> Vec<f32> {
        let ([rows, columns, depth], mut y) = (product.sizes, vec![f32::NAN; len]);
        for launch in &product.launches {
            for index in 0..product.batch * rows * columns {
                let (item, i, j) = (index / rows / columns, index % rows, index / rows % columns);
                let at = |tensor: usize, row, column| {
                    let Matrix { turned, leading, step } = product.matrices[tensor];
                    let (row, column) = if turned { (column, row) } else { (row, column) };
                    launch.starts[tensor] + item * step + row + column * leading
                };
                let left = usize::from(product.swapped);
                let terms =
                    (0..depth).map(|k| value(left, at(0, i, k)) * value(1 - left, at(1, k, j)));
                let earlier = if launch.adds { y[at(2, i, j)] } else { 0.0 };
                y[at(2, i, j)] = earlier + product.scale * terms.sum::<f32>();
            }
        }
        y
    }

    #[test]
    fn any_combination_taken_for_a_product_gives_what_a_plain_loop_does() {
        let (mut random, mut found, mut looped) = (ChaCha8Rng::seed_from_u64(0), 0, 0);
        for _ in 0..4000 {
            let count = random.random_range(3..=5);
            let mut axes: Vec<Axis> = (0..count)
                .map(|_| Axis { size: random.random_range(2..5), strides: [0; 2] })
                .collect();
            for operand in 0..2 {
                let (mut order, mut stride): (Vec<usize>, _) = ((0..count).collect(), 1);
                order.shuffle(&mut random);
                for index in order.into_iter().filter(|_| random.random_bool(0.7)) {
                    axes[index].strides[operand] = stride;
                    stride *= axes[index].size;
                }
            }
            let summed = axes.split_off(random.random_range(2..count));
            let combination =
                Combination { combiner: Combiner::Multiply, kept: axes, summed, scale: 2.0 };
            let Some(product) = Product::of(&combination) else { continue };
            let expected = plainly(&combination);
            assert_eq!(as_blas_would(&product, expected.len()), expected, "{combination:?}");
            assert!(!product.matrices[2].turned);
            assert!(Product::of(&Combination { combiner: Combiner::Add, ..combination }).is_none());
            found += 1;
            looped += usize::from(product.launches.iter().any(|launch| launch.adds));
        }
        assert!(found > 50 && looped > 5, "{found} products, {looped} of them in several sums");
    }
}
