use super::*;
use crate::program::{Lookup, Merge, Source};
use crate::tensor::DType;

fn words(values: &[i64]) -> Vec<f32> {
    bytemuck::pod_collect_to_vec(values)
}

#[test]
fn gathers_and_scatters_match_plain_loops() {
    for seed in 0..120 {
        let mut rig = Rig::new(seed);
        let [outer, size, count, inner] = [[1, 2, 70], [1, 3, 9], [1, 5, 40], [1, 3, 37]]
            .map(|sizes| sizes[rig.rng.random_range(0..3)]);
        let merges = [Merge::Add, Merge::Replace, Merge::Largest, Merge::Smallest];
        let merge = merges[seed as usize / 4 % 4];
        let (by_value, width) = (seed & 1 == 0, 1 + usize::from(seed & 2 == 0));
        let lookup = Lookup { outer, size, count, inner, width, by_value };
        let (chosen, reach) = (outer * count * inner, size as i64 + 1);
        let listed: Vec<i64> = (0..if by_value { chosen } else { count })
            .map(|_| rig.rng.random_range(-reach..reach))
            .collect();
        let (table, terms) = (rig.random(outer * size * inner * width), rig.random(chosen));
        let (mut picked, mut sums) =
            (vec![0.0; chosen * width], rig.get(table)[..outer * size * inner].to_vec());
        let (indexes, y, total) =
            (rig.buffer(words(&listed)), rig.blank(chosen * width), rig.buffer(sums.clone()));
        for i in 0..chosen {
            let index = listed[if by_value { i } else { i / inner % count }];
            if (-(size as i64)..size as i64).contains(&index) {
                let place = (i / (count * inner) * size + index.rem_euclid(size as i64) as usize)
                    * inner
                    + i % inner;
                picked[i * width..][..width]
                    .copy_from_slice(&rig.get(table)[place * width..][..width]);
                let (old, term) = (sums[place], rig.get(terms)[i]);
                sums[place] = [old + term, term, old.max(term), old.min(term)][merge as usize];
            }
        }
        let calls = [
            Call::Gather { lookup, indexes, x: Source::Buffer(table), y },
            Call::Scatter {
                merge,
                lookup: Lookup { width: 1, ..lookup },
                indexes,
                x: terms,
                y: total,
            },
        ];
        for after in rig.run(&calls) {
            assert_eq!([after.get(y), after.get(total)], [&picked[..], &sums], "{lookup:?}");
        }
    }
}

#[test]
fn conversions_match_casts_over_many_pieces() {
    use DType::{F32, I64, U8};
    let (mut rig, len) = (Rig::new(1), 70_001);
    let reals = rig.noise(len, -1000.0, 1000.0);
    let wholes: Vec<i64> = reals.iter().map(|real| real.trunc() as i64).collect();
    let bytes: Vec<f32> = wholes.iter().map(|whole| whole.rem_euclid(256) as f32).collect();
    let x = rig.buffer(reals);
    let [long, packed, back] = [2 * len, len.div_ceil(4), len].map(|len| rig.blank(len));
    let steps = [(F32, I64, x, long), (I64, U8, long, packed), (U8, F32, packed, back)];
    for after in rig.run(&steps.map(|(from, to, x, y)| Call::Convert { from, to, len, x, y })) {
        assert!(bits(after.get(long)) == bits(&words(&wholes)) && after.get(back) == bytes);
    }
}
