use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::model::Network;

const RESIDUAL: &str = r#"input = [3, -1, -1]
loss = "cross-entropy"
layers = [
  { type = "conv", name = "stem", channels = 8, kernel = 3, stride = 2, padding = 1 },
  { type = "conv", channels = 8, kernel = [3, 5], dilation = 2, padding = "same" },
  { type = "batch_norm", frozen = true },
  { type = "add", from = "stem" },
  { type = "concat", from = ["3", "stem", "1"] },
  { type = "max_pool", kernel = 2 },
  { type = "flatten" },
  { type = "linear", features = 4 },
]
"#;

#[test]
fn shapes_follow_from_the_input() {
    let network = Network::new(parse("m", RESIDUAL).unwrap(), &[vec![2, 3, 9, 12]]).unwrap();
    assert_eq!(network.shape(ValueId(5)), [2, 24, 5, 6]);
    assert_eq!(network.parameters_of(1).next().unwrap().shape, [8, 8, 3, 5]);
    assert_eq!(network.parameters_of(7).next().unwrap().name, "7.weight");
    assert_eq!(network.parameters_of(7).next().unwrap().shape, [4, 24 * 2 * 3]);
    assert_eq!(network.crossing(3), [ValueId(1), ValueId(2), ValueId(3)]);
}

#[test]
fn mistakes_name_their_line_and_remedy() {
    for (right, wrong, message) in [
        (
            "\"batch_norm\"",
            "\"batchnorm\"",
            "line 6: there is no layer type \"batchnorm\"; did you mean \"batch_norm\"?",
        ),
        (
            "dilation",
            "dilaton",
            "line 5: the key \"dilaton\" is unknown here; did you mean \"dilation\"?",
        ),
        (
            "from = \"stem\"",
            "from = \"stm\"",
            "line 7: no earlier layer is named \"stm\"; did you mean \"stem\"?",
        ),
        ("kernel = 2", "kernel = 0", "line 9: `kernel` must be a whole number from 1"),
        (", features = 4", "", "line 11: linear needs `features`"),
        ("\"flatten\"", "flatten", "line 10: this is not valid TOML"),
        ("\"flatten\"", "\"flatten\", from = \"4\"", "line 9: no later layer reads this one"),
        ("cross-entropy", "crossentropy", "line 2: there is no loss"),
        ("loss =", "version = 2\nloss =", "line 2: this file needs a newer PARTIME"),
    ] {
        let error = parse("m", &RESIDUAL.replace(right, wrong)).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
}

#[test]
fn tables_in_the_long_form_name_their_line_too() {
    let error =
        parse("m", "input = [4]\n[[layers]]\ntype = \"relu\"\n\n[[layers]]\ntype = \"linear\"\n");
    assert!(error.unwrap_err().starts_with("line 5: linear needs"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_file_gives_a_network_or_a_message(at in 0..RESIDUAL.len(), cut in 0..4usize, patch in "[0-9]{0,12}|[-\\[\\]{}\",=a-z\n]") {
        let mut text = RESIDUAL.to_owned();
        text.replace_range(at..(at + cut).min(RESIDUAL.len()), &patch);
        match parse("m", &text) {
            Ok(model) => {
                let shapes = model.input_shapes(1);
                if let Ok(network) = Network::new(model, &shapes) {
                    prop_assert!(network.output_types()[0].len() > 0);
                }
            }
            Err(message) => prop_assert!(message.starts_with("line ")),
        }
    }
}
