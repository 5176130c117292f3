use super::*;

const WIDTH: usize = 128;
const HEIGHT: usize = 96;
const PIXELS: usize = WIDTH * HEIGHT;

/// For each value of the earlier frame away from the border, its distance from the later frame
/// warped by `gain` times the true flow; sorted.
fn warp_errors(ScenePair { frames, flow }: &ScenePair, gain: f32) -> Vec<f32> {
    let mut errors = Vec::new();
    for y in 2..HEIGHT - 3 {
        for x in 2..WIDTH - 3 {
            let at = y * WIDTH + x;
            let (u, v) =
                (x as f32 + gain * flow.data[at], y as f32 + gain * flow.data[PIXELS + at]);
            for channel in 0..3 {
                let later =
                    &frames.data[(3 + channel) * PIXELS + v as usize * WIDTH + u as usize..];
                let across = |i: usize| later[i] + u.fract() * (later[i + 1] - later[i]);
                let warped = across(0) + v.fract() * (across(WIDTH) - across(0));
                errors.push((warped - frames.data[channel * PIXELS + at]).abs());
            }
        }
    }
    errors.sort_by(f32::total_cmp);
    errors
}

#[test]
fn warping_by_the_true_flow_gives_the_earlier_frame() {
    for seed in 0..4 {
        let mut scene = Scene::new(size(WIDTH, HEIGHT), seed);
        for _ in 0..3 {
            let pair = scene.next_pair();
            // What remains is the error of bilinear sampling, and in the top tenth, occlusion.
            let error = |gain| warp_errors(&pair, gain)[PIXELS * 3 * 3 / 4];
            assert!(error(1.0) < 0.01 && error(1.0) < 0.2 * error(0.0), "{}", error(1.0));
            assert!(error(1.0) < error(0.8).min(error(1.2)));
        }
    }
}

#[test]
fn shapes_stay_in_view_and_motion_turns_through_the_circle() {
    for seed in 0..3 {
        let mut scene = Scene::new(size(WIDTH, HEIGHT), seed);
        let mut directions = [false; 8];
        for _ in 0..200 {
            let flow = scene.next_pair().flow.data;
            let (across, down) = flow.split_at(PIXELS);
            assert!(across.iter().zip(down).all(|(x, y)| (0.5..1.5).contains(&x.hypot(*y))));
            let mut motions: Vec<_> = across.iter().map(|x| x.to_bits()).collect();
            motions.sort_unstable();
            let areas: Vec<_> = motions.chunk_by(|a, b| a == b).map(<[u32]>::len).collect();
            assert!(areas.len() == 5 && areas.iter().all(|&area| area > 100), "{areas:?}");
            directions[(down[0].atan2(across[0]).to_degrees() + 180.0) as usize / 45 % 8] = true;
        }
        assert_eq!(directions, [true; 8]);
    }
}

#[test]
fn recent_motion_does_not_predict_the_next() {
    let mut scene = Scene::new(size(32, 24), 0);
    let flows: Vec<_> = (0..100).map(|_| scene.next_pair().flow.data).collect();
    let (mut guessed, mut still) = (0.0, 0.0);
    for run in flows.windows(6) {
        for (at, truth) in run[5].iter().enumerate() {
            guessed += (truth - run[..5].iter().map(|flow| flow[at]).sum::<f32>() / 5.0).abs();
            still += truth.abs();
        }
    }
    assert!(guessed > 0.9 * still, "{guessed} against {still}");
}

#[test]
fn a_seed_fixes_a_continuous_video_at_any_size() {
    for size in [size(1, 1), size(5, 40), size(33, 17)] {
        let mut scene = Scene::new(size, 7);
        let (first, second) = (scene.next_pair().frames, scene.next_pair().frames);
        assert_eq!(first.shape, [1, 6, size.height, size.width]);
        assert!(first.data.iter().all(|value| (0.0..=1.0).contains(value)));
        assert_eq!(first.data[3 * size.pixels()..], second.data[..3 * size.pixels()]);
        assert_eq!(first, Scene::new(size, 7).next_pair().frames);
        assert_ne!(first, Scene::new(size, 8).next_pair().frames);
    }
}
