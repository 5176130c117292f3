//! Builds a small network, streams samples through two workers, and watches it learn.

use partime::candle::{Device, Tensor};
use partime::{Layer, Loss, Model, Optimizer, Pipeline};

fn main() -> partime::Result<()> {
    partime::init(&[]);
    let model =
        Model::new(&[3, 16, 16], [Layer::conv(16, 3), Layer::new("relu"), Layer::conv(1, 3)])?;
    let mut pipeline = Pipeline::builder(model)
        .workers(2)
        .loss(Loss::MSE)
        .optimizer(Optimizer::adam(3e-3))
        .start()?;

    let mut losses = Vec::new();
    for _ in 0..300 {
        let picture = Tensor::rand(0f32, 1f32, (1, 3, 16, 16), &Device::Cpu)?;
        let grey = picture.mean_keepdim(1)?;
        pipeline.send(&[picture], Some(&grey))?;
        while let Some(output) = pipeline.try_receive()? {
            losses.extend(output.loss);
        }
    }
    while let Some(output) = pipeline.receive()? {
        losses.extend(output.loss);
    }

    println!("the loss fell from {:.4} to {:.4}", losses[0], losses[299]);
    assert!(losses[299] < losses[0] / 10.0);
    Ok(())
}
