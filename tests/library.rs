//! The Rust API. Workers are this program again, so it has a `main` of its own.

#[expect(dead_code, reason = "the CUDA tests use the rest")]
mod stand_in;
mod support {
    pub fn skip(reason: &str) {
        eprintln!("skipped: {reason}");
    }
}

use partime::candle::{self, Device, Tensor};
use partime::{Layer, Loss, Model, Optimizer, Pipeline, PipelineBuilder, Precision};

fn main() {
    let early = Pipeline::builder(Model::open("flow").unwrap()).start().err().unwrap();
    assert!(early.to_string().contains("partime::init"), "{early}");
    partime::init(&[("gate", gate), ("broken", |x| x[0].reshape(7))]);
    if std::env::args().any(|word| word == "on-gpus") {
        return own_code_learns_like_the_built_in("cuda");
    }
    one_worker_follows_a_plain_loop();
    a_shared_table_and_two_targets_follow_a_plain_loop();
    own_code_learns_like_the_built_in("cpu");
    a_late_target_scores_the_answer_that_was_given();
    a_running_sum_is_carried_until_it_is_reset();
    a_carried_stack_gives_step_by_step_what_it_gives_over_a_window();
    local_blocks_learn_alike_on_one_worker_and_two();
    mistakes_are_named();
    if let Some(machine) = stand_in::StandIn::new() {
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        assert!(again.arg("on-gpus").envs(machine.variables()).status().unwrap().success());
        assert!(machine.processes().iter().any(|process| process.counts.graph_launches > 0));
    }
}

fn gate(operands: &[Tensor]) -> candle::Result<Tensor> {
    operands[0].tanh()?.broadcast_mul(&operands[1])
}

fn wave(shape: &[usize], phase: usize) -> Tensor {
    let values = (0..shape.iter().product()).map(|i: usize| ((i * 7 + phase * 13) as f32).sin());
    Tensor::from_iter(values, &Device::Cpu).unwrap().reshape(shape).unwrap()
}

fn values(tensor: &Tensor) -> Vec<f32> {
    tensor.flatten_all().unwrap().to_vec1().unwrap()
}

#[track_caller]
fn assert_close(found: &[f32], expected: &[f32]) {
    assert_eq!(found.len(), expected.len());
    assert!(
        found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-4),
        "{found:?} {expected:?}"
    );
}

fn a_late_target_scores_the_answer_that_was_given() {
    let model = Model::new(&[3], [Layer::linear(1).with("bias", false)]).unwrap();
    let builder = Pipeline::builder(model).devices("cpu").loss(Loss::MSE).late_targets(true);
    let mut pipeline = builder.optimizer(Optimizer::sgd(0.1)).start().unwrap();
    let mut weights = values(&pipeline.weights().unwrap()["0.weight"]);
    (0..3).for_each(|step| pipeline.send(&[wave(&[1, 3], step)], None).unwrap());
    let scores = [2, 0, 0].map(|step| (step, pipeline.send_target(step, &[wave(&[1, 1], 9)])));
    let given: Vec<f32> =
        (0..3).map(|_| values(&pipeline.receive().unwrap().unwrap().tensors[0])[0]).collect();
    let [first, second, again] = scores;
    for (step, score) in [first, second] {
        let (x, target) = (values(&wave(&[1, 3], step as usize)), values(&wave(&[1, 1], 9))[0]);
        assert_close(&[score.unwrap().wait().unwrap()], &[(given[step as usize] - target).powi(2)]);
        let error = x.iter().zip(&weights).map(|(x, w)| x * w).sum::<f32>() - target;
        weights.iter_mut().zip(x).for_each(|(w, x)| *w -= 0.1 * 2.0 * error * x);
    }
    assert!(again.1.unwrap().wait().unwrap_err().to_string().contains("has had one"));
    assert!(pipeline.receive().unwrap().is_none());
    assert_close(&values(&pipeline.weights().unwrap()["0.weight"]), &weights);
}

fn a_running_sum_is_carried_until_it_is_reset() {
    let state = Layer::new("state").with("shape", [2]).with("next", "sum");
    let layers = [state, Layer::new("add").with("name", "sum").with("from", "input")];
    let builder = Pipeline::builder(Model::new(&[2], layers).unwrap()).state_memory(1 << 10);
    // It has no product, so nothing may be rounded.
    let builder = builder.precision(Precision::Bf16);
    let (mut pipeline, mut sum) = (builder.devices("cpu").start().unwrap(), [0.0; 2]);
    for step in 0..6 {
        if step == 3 {
            pipeline.reset_state();
            sum = [0.0; 2];
        }
        let x = wave(&[1, 2], step);
        sum.iter_mut().zip(values(&x)).for_each(|(sum, x)| *sum += x);
        pipeline.send(&[x], None).unwrap();
        assert_close(&values(&pipeline.receive().unwrap().unwrap().tensors[0]), &sum);
    }
}

fn a_carried_stack_gives_step_by_step_what_it_gives_over_a_window() {
    let whole = wave(&[1, 6, 3], 0);
    let [window, carried] = [6, 1].map(|steps| {
        let lstm = Layer::new("lstm").with("features", 5).with("layers", 2);
        let model = Model::new(&[steps, 3], [lstm.with("carry", steps == 1)]).unwrap();
        let mut pipeline = Pipeline::builder(model).devices("cpu").start().unwrap();
        let answer = |x: Tensor| {
            pipeline.send(&[x], None).unwrap();
            values(&pipeline.receive().unwrap().unwrap().tensors[0])
        };
        whole.chunk(6 / steps, 1).unwrap().into_iter().flat_map(answer).collect::<Vec<_>>()
    });
    assert!(window.iter().any(|value| value.abs() > 0.01));
    assert_close(&carried, &window);
}

fn local_blocks_learn_alike_on_one_worker_and_two() {
    let [start, one, two] = [(1, 0), (1, 4), (2, 4)].map(|(workers, samples)| {
        let model = Model::new(&[3], [Layer::linear(4), Layer::new("tanh"), Layer::linear(2)]);
        let builder = Pipeline::builder(model.unwrap().local(2).unwrap()).loss(Loss::MSE);
        let mut pipeline = builder.devices("cpu").workers(workers).start().unwrap();
        for step in 0..samples {
            pipeline.send(&[wave(&[1, 3], step)], Some(&wave(&[1, 2], step + 9))).unwrap();
        }
        values(&pipeline.weights().unwrap()["0.weight"])
    });
    assert!(one == two && one != start);
}

fn one_worker_follows_a_plain_loop() {
    let model = Model::new(&[3], [Layer::linear(1).with("bias", false)]).unwrap();
    let model = model.group(&["0.weight"], &[("learning_rate", 0.1)]).unwrap();
    let builder = Pipeline::builder(model).devices("cpu").loss(Loss::MSE);
    let mut pipeline = builder.optimizer(Optimizer::sgd(0.7)).start().unwrap();
    let mut weights = values(&pipeline.weights().unwrap()["0.weight"]);
    for step in 0..5 {
        let (x, target) = (wave(&[1, 3], step), wave(&[1, 1], step + 9));
        let y: f32 = values(&x).iter().zip(&weights).map(|(x, w)| x * w).sum();
        let error = y - values(&target)[0];
        weights.iter_mut().zip(values(&x)).for_each(|(w, x)| *w -= 0.1 * 2.0 * error * x);
        pipeline.send(&[x], Some(&target)).unwrap();
        let output = pipeline.receive().unwrap().unwrap();
        assert_close(&[values(&output.tensors[0])[0], output.loss.unwrap()], &[y, error * error]);
    }
    assert!(pipeline.receive().unwrap().is_none());
    let folder = tempfile::tempdir().unwrap();
    pipeline.save(folder.path().join("w.safetensors")).unwrap();
    let saved =
        candle::safetensors::load(folder.path().join("w.safetensors"), &Device::Cpu).unwrap();
    assert_close(&values(&saved["0.weight"]), &weights);
}

fn a_shared_table_and_two_targets_follow_a_plain_loop() {
    let model = r#"
        inputs = [{ name = "a", shape = [], dtype = "int64" }, { name = "b", shape = [], dtype = "uint8" }]
        layers = [
          { type = "embedding", from = "a", rows = 3, features = 1 },
          { type = "embedding", from = "b", rows = 3, features = 1, share = "0" },
          { type = "add", from = "0" },
        ]"#;
    let loss = r#"
        targets = [{ name = "low", like = "output" }, { name = "high", like = "output" }]
        loss = [{ type = "mse", from = ["output", "low"] }, { type = "mse", from = ["output", "high"], weight = 2 }]"#;
    let builder = Pipeline::builder(Model::parse(model).unwrap()).devices("cpu").workers(1);
    let adam = Optimizer::adam(0.1).momentum(0.0).beta2(0.5).epsilon(0.3);
    let mut pipeline = builder.loss(Loss::parse(loss).unwrap()).optimizer(adam).start().unwrap();
    let (mut table, mut squares) = (values(&pipeline.weights().unwrap()["0.weight"]), [0.0; 3]);
    for (step, (a, b)) in (1..).zip([(0, 1), (2, 2), (1, 0), (2, 1)]) {
        let ids = [Tensor::new(&[a as i64], &Device::Cpu), Tensor::new(&[b as u8], &Device::Cpu)];
        let targets = [wave(&[1, 1], a), wave(&[1, 1], b + 5)];
        pipeline.send_with_targets(&ids.map(Result::unwrap), &targets).unwrap();
        let [low, high] = targets.map(|target| table[a] + table[b] - values(&target)[0]);
        let loss = pipeline.receive().unwrap().unwrap().loss.unwrap();
        assert_close(&[loss], &[low * low + 2.0 * high * high]);
        for row in 0..3 {
            let gradient = (2.0 * low + 4.0 * high) * (f32::from(row == a) + f32::from(row == b));
            squares[row] = 0.5 * squares[row] + 0.5 * gradient * gradient;
            table[row] -=
                0.1 * gradient / ((squares[row] / (1.0 - 0.5f32.powi(step))).sqrt() + 0.3);
        }
    }
    assert_close(&values(&pipeline.weights().unwrap()["0.weight"]), &table);
}

/// Every loss, and then the parameter of that name.
fn learn(builder: PipelineBuilder, parameter: &str) -> Vec<f32> {
    let mut pipeline = builder.optimizer(Optimizer::sgd(0.2).momentum(0.5)).start().unwrap();
    for step in 0..30 {
        let target = wave(&[2, 2, 5, 6], step + 1);
        pipeline.send(&[wave(&[2, 3, 5, 6], step)], Some(&target).filter(|_| step != 7)).unwrap();
    }
    let learned = values(&pipeline.weights().unwrap()[parameter]);
    let results = std::iter::from_fn(|| pipeline.receive().unwrap());
    results.filter_map(|output| output.loss).chain(learned).collect()
}

fn own_code_learns_like_the_built_in(devices: &str) {
    let start = wave(&[4, 1, 1], 3);
    // Both have five layers, so the seed gives their convolutions the same weights.
    let around = |middle: [Layer; 3]| {
        let layers = [Layer::conv(4, 3)].into_iter().chain(middle).chain([Layer::conv(2, 1)]);
        Pipeline::builder(Model::new(&[3, 5, 6], layers).unwrap()).devices(devices).balance(&[4, 1])
    };
    let scale = Layer::new("parameter").with("shape", [4, 1, 1]).with("values", values(&start));
    let built_in = around([Layer::new("tanh"), scale, Layer::new("mul").with("from", "1")]);
    let own = Layer::custom("gate").parameter("scale", &start);
    let own = around([own, Layer::new("identity"), Layer::new("identity")]);
    let expected = learn(built_in.loss(Loss::MSE), "2");
    let found = learn(own.loss(Loss::custom(|y, t| (y - t)?.sqr()?.mean_all())), "1.scale");
    assert_eq!(expected.len(), 29 + 4);
    assert!((expected[29] - values(&start)[0]).abs() > 0.01);
    assert_close(&found, &expected);
}

fn mistakes_are_named() {
    let message =
        Model::new(&[3], [Layer::linear(2), Layer::new("rellu")]).unwrap_err().to_string();
    assert!(message.starts_with("layer 1: there is no layer type"), "{message}");
    let start = |layer| Pipeline::builder(Model::new(&[3], [layer]).unwrap()).devices("cpu");
    for (function, words) in [("absent", "no function \"absent\""), ("broken", "\"broken\" failed")]
    {
        let message = start(Layer::custom(function)).start().err().unwrap().to_string();
        assert!(message.contains(words), "{message}");
    }
    let mut pipeline = start(Layer::linear(2)).loss(Loss::custom(|y, t| y - t)).start().unwrap();
    pipeline.send(&[wave(&[1, 3], 0)], Some(&wave(&[1, 2], 0))).unwrap();
    pipeline.send(&[wave(&[1, 4], 0)], None).unwrap();
    for words in ["must give one number", "its shape is [1, 4]"] {
        let message = pipeline.receive().unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}
