//! What each kind of layer computes and learns.

use super::*;

#[test]
fn a_shared_weight_learns_by_the_sum_of_its_gradients() {
    assert_gradients(&sequence(
        "[5]",
        "{ type = 'linear', name = 'in', features = 19 }, { type = 'tanh' },
         { type = 'linear', features = 5, share = 'in.weight', transposed = true }, { type = 'tanh' },
         { type = 'linear', features = 19, share = 'in' }",
    ));
    assert_gradients(&sequence(
        "[2, 4, 3]",
        "{ type = 'conv', name = 'c', channels = 2, kernel = 3, padding = 1 }, { type = 'tanh' },
         { type = 'batch_norm', name = 'n' }, { type = 'conv_transpose', channels = 2, kernel = 3, share = 'c' },
         { type = 'tanh' }, { type = 'batch_norm', share = 'n' }, { type = 'group_norm', groups = 1, share = 'n' },
         { type = 'tanh', name = 't' }, { type = 'parameter', shape = [2, 2, 3, 3], share = 'c.weight' },
         { type = 'mean', dims = [0, 1, 2, 3] }, { type = 'mul', from = 't' }",
    ));
}

#[test]
fn an_embedding_learns_alone_and_tied_to_a_linear_layer() {
    for head in ["", ", { type = 'linear', features = 3, share = 'table.weight' }"] {
        assert_gradients(&format!(
            "inputs = [{{ name = 'ids', shape = [4], dtype = 'int64' }}]\nloss = 'mse'
             layers = [{{ type = 'embedding', name = 'table', rows = 3, features = 5 }}, {{ type = 'tanh' }}{head}]"
        ));
    }
}

#[test]
fn recurrent_layers_pass_gradients_through_their_steps_and_states() {
    for (kind, first) in [("rnn'", "'a.1'"), ("gru'", "'a.1'"), ("lstm'", "'a.2', 'a.1'")] {
        assert_gradients(&sequence(
            "[3, 2]",
            &format!(
                "{{ type = '{kind}, name = 'a', features = 2, bidirectional = true, init = 'he' }},
                 {{ type = '{kind}, name = 'b', from = ['a', {first}], features = 2, bidirectional = true, init = 'he', frozen = 'weight_hh_l0' }},
                 {{ type = '{kind}, from = ['b.1', {first}], features = 4, bias = false, init = 'he' }},
                 {{ type = 'scale', factor = 5 }}"
            ),
        ));
    }
}

#[test]
fn a_weight_and_its_bias_freeze_apart() {
    for part in ["weight", "bias"] {
        let layers = [
            "conv', channels = 3, kernel = 2",
            "batch_norm'",
            "conv_transpose', channels = 2, kernel = 2",
            "layer_norm'",
            "linear', features = 2",
        ];
        let layers = layers
            .map(|layer| format!("{{ type = '{layer}, frozen = '{part}' }}, {{ type = 'tanh' }}"));
        assert_gradients(&sequence("[2, 4, 3]", &layers.join(",")));
    }
}

#[test]
fn gathers_scatters_choices_and_splits_pass_their_gradients() {
    assert_gradients(
        "inputs = [{ name = 'x', shape = [3, 4] }, { name = 'at', shape = [5, 4], dtype = 'int64' },
                   { name = 'mask', shape = [1, 4], dtype = 'bool' }, { name = 'row', shape = [], dtype = 'uint8' }]
         loss = 'l1'
         layers = [
           { type = 'linear', name = 'a', from = 'x', features = 4 },
           { type = 'gather', from = 'at' }, { type = 'linear', name = 'b', features = 4 },
           { type = 'scatter_add', name = 'c', from = ['a', 'at', 'b'] },
           { type = 'index_select', from = 'row' }, { type = 'tanh', name = 'd' },
           { type = 'index_add', name = 'e', from = ['c', 'row', 'd'] },
           { type = 'where', from = ['mask', 'e', 'a'] },
           { type = 'split', name = 's', dim = 2, sizes = [1, 2, 1] },
           { type = 'mul', from = ['s.0', 's.1'] }, { type = 'scale', shift = 9 }]",
    );
}

#[test]
fn the_larger_or_the_smaller_input_gets_the_gradient() {
    assert_gradients(&sequence(
        "[2, 3]",
        "{ type = 'linear', name = 'a', features = 3 }, { type = 'parameter', shape = [3], values = [-9, 0.5, 0.4] },
         { type = 'maximum', name = 'm', from = 'a' }, { type = 'scale', from = 'a', factor = -2, shift = 2 }, { type = 'minimum', from = 'm' },
         { type = 'identity', name = 'same' }, { type = 'maximum', from = 'same' }",
    ));
}

#[test]
fn peaks_and_scatters_pass_their_gradients() {
    assert_gradients(
        "inputs = [{ name = 'x', shape = [3, 4] }, { name = 'at', shape = [3, 4], dtype = 'int64' }]
         loss = 'mse'
         layers = [
           { type = 'linear', from = 'x', features = 4 }, { type = 'scale', name = 'a', factor = 3 }, { type = 'cos', name = 'b' },
           { type = 'scatter', name = 'c', from = ['a', 'at', 'b'], reduce = 'amax' },
           { type = 'amin', name = 'd', dims = [1], keepdim = true }, { type = 'slice', name = 'row', from = 'at', end = 1 },
           { type = 'scatter', from = ['b', 'row', 'd'] }, { type = 'amax', dims = [-1] }]",
    );
}

#[test]
fn a_peak_keeps_a_nan() {
    let text = "input = [2]\nlayers = [{ type = 'amin', dims = [1] }]";
    let outputs = Stage::new(text, &[Data::F32(vec![1.0, f32::NAN, 2.0, -3.0])]).outputs();
    assert!(outputs[0].reals()[0].is_nan() && outputs[0].reals()[1] == -3.0);
}

#[test]
fn inference_leaves_the_noise_of_learning_alone() {
    let text = sequence("[50]", "{ type = 'rand_like' }, { type = 'linear', features = 2 }");
    let [alone, mixed] = [0, 3].map(|between| {
        let mut stage = Stage::new(&text, &[]);
        let mut inferred = Vec::new();
        for _ in 0..between {
            stage.run(&[stage.program.inference_phase()]);
            assert!(!inferred.contains(&stage.output));
            inferred.push(stage.output.clone());
        }
        stage.outputs()
    });
    assert_eq!(alone, mixed);
}

#[test]
fn nothing_is_learned_through_a_stop_or_for_the_padding() {
    let text = "inputs = [{ name = 'ids', shape = [2], dtype = 'int64' }]\nloss = 'mse'
        layers = [{ type = 'embedding', name = 'seen', rows = 3, features = 1, padding_idx = 1 },
                  { type = 'embedding', name = 'hidden', from = 'ids', rows = 3, features = 1 },
                  { type = 'stop_gradient' }, { type = 'add', from = 'seen' }]";
    let gradients = Stage::new(text, &[Data::I64(vec![0, 1, 2, 1])]).gradients();
    let moved =
        |index: usize| gradients[index].1.iter().map(|&step| step != 0.0).collect::<Vec<_>>();
    assert_eq!([moved(0), moved(1)], [[true, false, true], [false; 3]]);
}

#[test]
fn whole_numbers_stay_exact() {
    const BIG: i64 = (1 << 53) + 1;
    let text = "inputs = [{ name = 'n', shape = [2, 2], dtype = 'int64' }, { name = 'b', shape = [2, 2], dtype = 'uint8' },
                          { name = 'x', shape = [2, 2] }]
        outputs = ['sum', 'odd', 'chosen', 'padded', 'cut', 'byte', 'joined']
        layers = [
          { type = 'add', name = 'sum', from = ['n', 'b'] },
          { type = 'constant', name = 'big', shape = [1], values = 9007199254740993, dtype = 'int64' },
          { type = 'eq', name = 'odd', from = ['n', 'big'] },
          { type = 'permute', name = 'turned', from = 'n', dims = [0, 2, 1] },
          { type = 'where', name = 'chosen', from = ['odd', 'b', 'turned'] },
          { type = 'pad', from = 'n', padding = 1 }, { type = 'slice', name = 'padded', dim = 2, step = 2 },
          { type = 'cast', name = 'cut', from = 'x', dtype = 'int64' },
          { type = 'cast', name = 'byte', from = 'n', dtype = 'uint8' },
          { type = 'gt', from = ['x', 'b'] }, { type = 'concat', name = 'joined', from = 'b', dim = 0 }]";
    let n = Data::I64(vec![BIG, BIG - 1, -1, 300, 4, 5, 6, 7]);
    let x = Data::F32(vec![1.9, -1.9, 0.0, 255.5, 4.0, 0.0, 0.0, 0.0]);
    let outputs = Stage::new(text, &[n, Data::U8(vec![1, 2, 3, 255, 4, 0, 0, 0]), x]).outputs();
    let expected = [
        Data::I64(vec![BIG + 1, BIG + 1, 2, 555, 8, 5, 6, 7]),
        Data::Bool(vec![1, 0, 0, 0, 0, 0, 0, 0]),
        Data::I64(vec![1, -1, BIG - 1, 300, 4, 6, 5, 7]),
        Data::I64(vec![0, BIG - 1, 0, 300, 0, 5, 0, 7]),
        Data::I64(vec![1, -1, 0, 255, 4, 0, 0, 0]),
        Data::U8(vec![1, 0, 255, 44, 4, 5, 6, 7]),
        Data::U8(vec![1, 0, 0, 1, 0, 0, 0, 0, 1, 2, 3, 255, 4, 0, 0, 0]),
    ];
    assert_eq!(outputs, expected);
}

#[test]
fn a_batch_norm_applies_the_slope_of_the_activation_after_it() {
    for activation in ["silu", "gelu", "hard_swish"] {
        assert_gradients(&sequence(
            "[2, 4, 3]",
            &format!(
                "{{ type = 'conv', channels = 3, kernel = 2, bias = false }}, {{ type = 'batch_norm' }}, {{ type = '{activation}' }},
                 {{ type = 'batch_norm', running_statistics = true }}, {{ type = '{activation}' }},
                 {{ type = 'batch_norm', frozen = true }}, {{ type = '{activation}' }}, {{ type = 'scale', factor = 5 }}"
            ),
        ));
    }
}
