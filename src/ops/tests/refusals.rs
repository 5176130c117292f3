//! Faults in a model, its cuts or its samples.

use super::*;

#[test]
fn a_computed_index_out_of_range_is_reported() {
    let text = "input = [1]\nlayers = [{ type = 'cast', dtype = 'int64' }, { type = 'embedding', name = 'bins', rows = 3, features = 2 }]";
    let fault = |value| {
        let mut stage = Stage::new(text, &[Data::F32(vec![1.0, value])]);
        let trailer = stage.run(&[Phase::Forward]);
        stage.compiler.fault(trailer)
    };
    assert_eq!(fault(2.9), None);
    for (value, index) in [(3.0, "3"), (-1.0, "-1"), (1e30, "-9223372036854775808")] {
        let expected = format!("the embedding \"bins\" got the index {index}, but takes 0 to 2");
        assert!(fault(value).unwrap().starts_with(&expected));
    }
}

#[test]
fn a_cut_between_the_uses_of_a_weight_needs_it_frozen() {
    let text = |frozen: bool| {
        let layers = format!(
            "{{ type = 'relu' }}, {{ type = 'linear', name = 'a', features = 2, frozen = {frozen} }}, {{ type = 'linear', features = 2, share = 'a.weight' }}"
        );
        compiler(&sequence("[2]", &layers)).unwrap()
    };
    assert!(
        text(true).check_balance(&[2, 1]).is_ok() && text(false).check_balance(&[1, 2]).is_ok()
    );
    for refusal in [text(false).check_balance(&[2, 1]), text(false).check_stages(3)] {
        assert!(refusal.unwrap_err().to_string().contains("layers 1 to 2 share \"a.weight\""));
    }
    assert_eq!([false, true].map(|learns| text(false).network.model.useful_stages(learns)), [2, 1]);
}

#[test]
fn mistakes_name_their_remedy() {
    let bytes = "inputs = [{ name = 'b', shape = [2], dtype = 'uint8' }]\nlayers = ";
    let linear = "input = [2]\nlayers = [{ type = 'linear', name = 'y', features = 3 }]\n";
    for (text, words) in [
        (format!("{bytes}[{{ type = 'relu' }}]"), "cast that first"),
        (format!("{bytes}[{{ type = 'add', from = 'b' }}]"), "wrap round"),
        (sequence("[2]", "{ type = 'embedding', rows = 2, features = 2 }"), "dtype int64"),
        (
            sequence(
                "[2]",
                "{ type = 'linear', name = 'a', features = 3 }, { type = 'linear', features = 2, share = 'a' }",
            ),
            "transposed = true",
        ),
        (
            sequence("[2]", "{ type = 'linear', features = 2, share = 'nobody' }"),
            "no earlier layer has",
        ),
        (format!("{linear}loss = [{{ type = 'mse', from = ['y', 'input'] }}]"), "does not fit"),
        (
            format!("{linear}loss = [{{ type = 'abs', from = 'inputs' }}]"),
            "is no output, input, target",
        ),
        (format!("{linear}loss = [{{ type = 'abs', from = 'input' }}]"), "depends on no output"),
        (
            format!("{linear}loss = [{{ type = 'linear', from = 'y', features = 1 }}]"),
            "keeps no parameters",
        ),
        (
            format!(
                "{linear}loss = [{{ type = 'abs', from = 'y' }}]\ntargets = [{{ name = 't', like = 'y' }}]"
            ),
            "no layer reads the target",
        ),
    ] {
        let message = compiler(&text).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}
