use super::general::offsets;
use super::*;
use crate::program::{Axis, Combination, Combiner};

#[test]
fn products_of_matrices_in_any_order_match_plain_loops() {
    for seed in 0..96 {
        let mut rig = Rig::new(seed);
        let rounds = seed % 3 == 0;
        // Smaller ones are not rounded.
        let sizes = [[7, 16, 25, 300], [5, 32, 37, 130], [9, 16, 33, 401]];
        let [mut rows, mut columns, depth] =
            sizes.map(|sizes| sizes[rig.rng.random_range(usize::from(rounds)..4)]);
        if rows * columns * depth > 1 << 21 {
            (rows, columns) = (rows.min(25), columns.min(37));
        }
        let [of_a, of_b] =
            [(rows, depth, seed & 1), (depth, columns, seed & 2)].map(|(height, width, turned)| {
                if turned > 0 { [1, height + 3] } else { [width + 1, 1] }
            });
        let batch = Axis {
            size: 2,
            strides: [
                (rows + 3) * (depth + 1),
                if seed & 4 > 0 { 0 } else { (depth + 3) * (columns + 1) },
            ],
        };
        let mut kept = vec![
            Axis { size: rows, strides: [of_a[0], 0] },
            Axis { size: columns, strides: [0, of_b[1]] },
        ];
        let mut summed = vec![Axis { size: depth, strides: [of_a[1], of_b[0]] }];
        if seed & 8 > 0 { &mut summed } else { &mut kept }.insert(0, batch);

        let (outputs, terms) = (offsets(&kept), offsets(&summed));
        let [a, b] =
            [0, 1].map(|i| rig.random(outputs.last().unwrap()[i] + terms.last().unwrap()[i] + 1));
        let [xs, ys] = [a, b].map(|factor| if rounds { rounded } else { wide }(rig.get(factor)));
        let output = |at: &[usize; 2]| {
            2.0 * terms.iter().map(|term| xs[at[0] + term[0]] * ys[at[1] + term[1]]).sum::<f64>()
        };
        let expected: Vec<f64> = outputs.iter().map(output).collect();
        let (combination, y) = (
            Combination { combiner: Combiner::Multiply, kept, summed, scale: 2.0 },
            rig.blank(outputs.len()),
        );
        let call = Call::Combine { combination, a, b: Some(b), y };
        let plan = |machine, call: &Call| {
            let plan = Plan::new(Machine { rounds, ..machine }, call);
            assert!(matches!(plan, Plan::Product(_)), "{call:?}");
            plan
        };
        for after in rig.run_with(std::slice::from_ref(&call), plan) {
            assert_close(after.get(y), &expected, 2e-6, &format!("{call:?}"));
        }
    }
}
