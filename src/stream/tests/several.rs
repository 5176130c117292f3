//! Models with several inputs, or with a fixed size, and normalising.

use super::*;

#[test]
fn pictures_take_the_size_of_a_model_that_has_one() {
    let folder = Folder::new();
    let video = folder.write("a.y4m", &y4m("W2 H2 Cmono", &[&[51; 4]]));
    let options = StreamOptions::new(fixed(&[1, 3, 5]), vec![video]);
    assert_eq!(inputs(&options)[0].shape, [1, 1, 3, 5]);
    assert_close(&values(&options), &[0.2; 15], 1e-6);
}

#[test]
fn a_lone_number_suits_an_input_without_dimensions() {
    let folder = Folder::new();
    for path in [folder.array("a.npy", &[1], &[7.0]), folder.write("a.csv", b"7")] {
        assert_eq!(
            inputs(&StreamOptions::new(fixed(&[]), vec![path])),
            [Tensor::filled(vec![1], 7.0)]
        );
    }
}

#[test]
fn each_channel_has_its_own_mean_and_deviation_in_both_frames_of_a_pair() {
    let folder = Folder::new();
    let options = StreamOptions {
        model_inputs: channels(6),
        mean: vec![vec![0.0, 2.0, 4.0]],
        deviation: vec![vec![0.5]],
        ..plain(folder.array("a.npy", &[2, 3, 1, 2], &counting(12)))
    };
    assert_eq!(values(&options), [[0.0, 2.0].repeat(3), [12.0, 14.0].repeat(3)].concat());
    assert_fails(
        items(&StreamOptions { mean: vec![vec![0.0; 2]], ..options.clone() }),
        "3 channels, but --mean has 2",
    );
    assert_fails(items(&StreamOptions { deviation: vec![vec![0.0]], ..options }), "--std");
}

#[test]
fn inputs_go_in_step_with_the_last_row_of_a_window() {
    let folder = Folder::new();
    let table = folder.write("a.csv", b"a,b,y\n1,10,5\n2,20,6\n3,30,7\n");
    let array = folder.array("b.npy", &[3], &counting(3));
    let options = StreamOptions {
        columns: words("a b"),
        target_columns: vec!["y".into()],
        mean: vec![vec![0.0], vec![100.0], vec![0.0]],
        window: Some(2),
        ..StreamOptions::new(
            [fixed(&[1, 2]), fixed(&[1]), fixed(&[1])].concat(),
            vec![table.clone(), array, table],
        )
    };
    assert_eq!(Stream::open(&options).unwrap().input_shapes(), [&[2, 1, 2][..], &[2, 1], &[2, 1]]);
    let last = items(&options).unwrap().pop().unwrap().sample;
    let found: Vec<_> = last.inputs.iter().map(|input| &input.data[..]).collect();
    assert_eq!(found, [&[1.0, 2.0, 2.0, 3.0][..], &[-99.0, -98.0], &[20.0, 30.0]]);
    assert_eq!(last.targets[0].data, [6.0, 7.0]);

    folder.array("b.npy", &[4], &counting(4));
    assert_fails(items(&options), "a.csv: gives 2 samples, but");
    assert_eq!(items(&StreamOptions { frames: Some(2), ..options.clone() }).unwrap().len(), 2);
    assert_fails(
        items(&StreamOptions { model_inputs: fixed(&[1]), ..options }),
        "one --input for each",
    );
}
