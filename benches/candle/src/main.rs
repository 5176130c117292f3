//! `candle-peer NETWORK SIZE learn|infer SECONDS` prints frames per second.
//!
//! Every network learns by mean squared error, which costs no more than the other peers' losses.

use std::time::Instant;

use candle_core::{DType, Device, Module, ModuleT, Result, Tensor, bail};
use candle_nn::{AdamW, Conv2dConfig, Optimizer, ParamsAdamW, VarBuilder, VarMap};

type Layer = Box<dyn Fn(&Tensor) -> Result<Tensor>>;

fn chain(layers: Vec<Layer>) -> Layer {
    Box::new(move |x| layers.iter().try_fold(x.clone(), |x, layer| layer(&x)))
}

/// 5x5 convolutions through these channel counts, with a ReLU between each two.
fn convolutions(channels: &[usize], vars: &VarBuilder) -> Result<Layer> {
    let config = Conv2dConfig { padding: 2, ..Conv2dConfig::default() };
    let mut layers: Vec<Layer> = Vec::new();
    for (index, pair) in channels.windows(2).enumerate() {
        let conv = candle_nn::conv2d(pair[0], pair[1], 5, config, vars.pp(index))?;
        layers.push(Box::new(move |x| conv.forward(x)));
        layers.push(Box::new(Tensor::relu));
    }
    layers.pop();
    Ok(chain(layers))
}

/// A convolution with its batch norm, which is folded into it for inference.
fn normed([from, to, kernel, stride]: [usize; 4], learn: bool, vars: VarBuilder) -> Result<Layer> {
    let config = Conv2dConfig { padding: kernel / 2, stride, ..Conv2dConfig::default() };
    let conv = candle_nn::conv2d_no_bias(from, to, kernel, config, vars.pp("conv"))?;
    let norm = candle_nn::batch_norm(to, 1e-5, vars.pp("norm"))?;
    if learn {
        return Ok(Box::new(move |x| norm.forward_t(&conv.forward(x)?, true)));
    }
    let conv = conv.absorb_bn(&norm)?;
    Ok(Box::new(move |x| conv.forward(x)))
}

/// 3x3 with a stride of 2. candle's own pool has no gradient when windows overlap.
fn max_pool(x: &Tensor) -> Result<Tensor> {
    [2, 3].into_iter().try_fold(x.clone(), |x, axis| {
        let size = x.dim(axis)? as u32;
        let padded = x.pad_with_same(axis, 1, 1)?;
        let tap = |first: u32| {
            padded.index_select(&Tensor::arange_step(first, first + size, 2, x.device())?, axis)
        };
        tap(0)?.maximum(&tap(1)?)?.maximum(&tap(2)?)
    })
}

fn resnet50(learn: bool, vars: &VarBuilder) -> Result<Layer> {
    let stem = normed([3, 64, 7, 2], learn, vars.pp("stem"))?;
    let mut layers: Vec<Layer> = vec![stem, Box::new(Tensor::relu), Box::new(max_pool)];
    let mut channels = 64;
    for (group, depth) in [3, 4, 6, 3].into_iter().enumerate() {
        for index in 0..depth {
            let (width, stride) = (64 << group, if group > 0 && index == 0 { 2 } else { 1 });
            let part = |name: &str, size| normed(size, learn, vars.pp(layers.len()).pp(name));
            let branch = chain(vec![
                part("in", [channels, width, 1, 1])?,
                Box::new(Tensor::relu),
                part("middle", [width, width, 3, stride])?,
                Box::new(Tensor::relu),
                part("out", [width, 4 * width, 1, 1])?,
            ]);
            let skip = match index {
                0 => part("skip", [channels, 4 * width, 1, stride])?,
                _ => chain(Vec::new()),
            };
            layers.push(Box::new(move |x| (branch(x)? + skip(x)?)?.relu()));
            channels = 4 * width;
        }
    }
    let classes = candle_nn::linear(channels, 1000, vars.pp("fc"))?;
    layers.push(Box::new(move |x| classes.forward(&x.mean((2, 3))?)));
    Ok(chain(layers))
}

/// With its number of input channels.
fn network(name: &str, learn: bool, vars: &VarBuilder) -> Result<(usize, Layer)> {
    Ok(match name {
        "pixelwise:layers=30" => {
            let body = convolutions(&[&[3][..], &[32; 29], &[10]].concat(), vars)?;
            (3, chain(vec![body, Box::new(candle_nn::ops::sigmoid)]))
        }
        "ndconv" => (6, convolutions(&[6, 32, 64, 64, 128, 128, 64, 64, 2], vars)?),
        "resnet50" => (3, resnet50(learn, vars)?),
        _ => bail!("there is no network {name:?}"),
    })
}

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [name, size, mode, seconds] = &arguments[..] else {
        return Err("usage: candle-peer NETWORK SIZE learn|infer SECONDS".into());
    };
    let (size, learn, seconds): (usize, _, f64) =
        (size.parse()?, mode == "learn", seconds.parse()?);

    let variables = VarMap::new();
    let vars = VarBuilder::from_varmap(&variables, DType::F32, &Device::Cpu);
    let (channels, mut net) = network(name, learn, &vars)?;
    if !learn {
        // Plain tensors, so that no graph is recorded.
        let named = variables.data().lock().map_err(|error| error.to_string())?;
        let plain = named.iter().map(|(name, var)| (name.clone(), var.as_detached_tensor()));
        let vars = VarBuilder::from_tensors(plain.collect(), DType::F32, &Device::Cpu);
        net = network(name, learn, &vars)?.1;
    }
    let settings = ParamsAdamW { weight_decay: 0.0, ..ParamsAdamW::default() };
    let mut optimizer = AdamW::new(variables.all_vars(), settings)?;
    let input = Tensor::rand(0f32, 1.0, (1, channels, size, size), &Device::Cpu)?;
    // This also warms up.
    let target = net(&input)?.rand_like(0.0, 1.0)?;

    let (start, mut frames) = (Instant::now(), 0.0);
    while frames == 0.0 || start.elapsed().as_secs_f64() < seconds {
        let output = net(&input)?;
        if learn {
            optimizer.backward_step(&candle_nn::loss::mse(&output, &target)?)?;
        }
        frames += 1.0;
    }
    println!("{}", frames / start.elapsed().as_secs_f64());
    Ok(())
}
