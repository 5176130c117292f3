//! A layer and a loss written as ordinary candle code, which candle differentiates.

use partime::candle::{self, DType, Device, Tensor};
use partime::{Layer, Loss, Model, Optimizer, Pipeline};

/// `x + sin²(a x) / a`, with a learned frequency `a` for each feature.
fn snake(operands: &[Tensor]) -> candle::Result<Tensor> {
    let (x, a) = (&operands[0], &operands[1]);
    x + x.broadcast_mul(a)?.sin()?.sqr()?.broadcast_div(a)?
}

fn main() -> partime::Result<()> {
    partime::init(&[("snake", snake)]);
    let own = Layer::custom("snake").parameter("a", &Tensor::ones(32, DType::F32, &Device::Cpu)?);
    let model = Model::new(&[1], [Layer::linear(32), own, Layer::linear(1)])?;
    let robust =
        Loss::custom(|output, target| ((output - target)?.sqr()? + 1.0)?.log()?.mean_all());
    let mut pipeline = Pipeline::builder(model)
        .workers(2)
        .loss(robust)
        .optimizer(Optimizer::adam(3e-3))
        .start()?;

    for step in 0..1000 {
        let x = Tensor::new(&[[(step as f32 * 2.4).sin() * 2.0]], &Device::Cpu)?;
        let wave = (&x * 2.0)?.cos()?;
        pipeline.send(&[x], Some(&wave))?;
    }
    let mut losses = Vec::new();
    while let Some(output) = pipeline.receive()? {
        losses.extend(output.loss);
    }

    let [first, last] = [&losses[..50], &losses[950..]].map(|some| some.iter().sum::<f32>() / 50.0);
    println!("the loss fell from {first:.4} to {last:.4}");
    println!("the frequencies are now {}", pipeline.weights()?["1.a"]);
    assert!(last < first / 4.0);
    Ok(())
}
