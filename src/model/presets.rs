//! The built-in networks.

use super::builder::Builder;
use super::options::{Options, suggest};
use super::{Forecaster, Init, Input, Loss, MAX_LAYERS, Model};
use crate::error::{Result, invalid};
use crate::ops::{
    Arithmetic, BatchNorm, Conv, Function, GlobalPool, Linear, Pool, Reduction, Reshape, Window,
};

pub const NAMES: [&str; 8] = [
    "pixelwise",
    "classifier",
    "resnet18",
    "resnet50",
    "resnet152",
    "flow",
    "ndconv",
    Forecaster::NAME,
];

const WIDTH: usize = 32;
const MAX_OUTPUTS: usize = 1 << 20;

pub fn build(text: &str) -> Result<Model> {
    if let Some(forecaster) = Forecaster::parse(text)? {
        return forecaster.build();
    }
    let mut options = Options::parse(text)?;
    let pictures = |channels: usize, size: usize| {
        let (name, shape) = ("input".into(), vec![channels, size, size]);
        Builder::new(text, vec![Input { name, shape, resizable: true, ..Input::default() }])
    };
    let builder = match options.name {
        "pixelwise" => pixelwise(pictures(3, 256), &mut options)?,
        "classifier" => classifier(pictures(3, 256), &mut options)?,
        "resnet18" => resnet(pictures(3, 224), Block::Basic, [2, 2, 2, 2], &mut options)?,
        "resnet50" => resnet(pictures(3, 224), Block::Bottleneck, [3, 4, 6, 3], &mut options)?,
        "resnet152" => resnet(pictures(3, 224), Block::Bottleneck, [3, 8, 36, 3], &mut options)?,
        "flow" => flow(pictures(6, 128)),
        "ndconv" => ndconv(pictures(6, 128)),
        other => {
            invalid!(
                "{other:?} is neither a preset nor a .toml or .onnx file; {}",
                suggest(other, &NAMES)
            )
        }
    };
    options.finish()?;
    Ok(builder.finish())
}

fn depth(options: &mut Options) -> Result<usize> {
    options.number("layers", 150, 1..=MAX_LAYERS / 2 - 10)
}

/// A hidden convolution of the deep plain networks, which start close to the identity.
fn plain_layer(net: &mut Builder) {
    let first = net.model.layers.is_empty();
    net.conv(WIDTH, 5).init = if first { Init::He } else { Init::NearIdentity };
    net.relu();
}

fn pixelwise(mut net: Builder, options: &mut Options) -> Result<Builder> {
    for _ in 1..depth(options)? {
        plain_layer(&mut net);
    }
    net.conv(options.number("features", 10, 1..=MAX_OUTPUTS)?, 5);
    net.then(Function::Sigmoid);
    Ok(net)
}

fn classifier(mut net: Builder, options: &mut Options) -> Result<Builder> {
    let layers = depth(options)?;
    let groups = 1 + options.number("pools", 4.min((layers - 1) / 2), 0..=16.min(layers - 1))?;
    for done in 1..layers {
        plain_layer(&mut net);
        if done * groups / layers > (done - 1) * groups / layers {
            net.then(Pool::max(Window::square(2, 2, 0)));
        }
    }
    net.conv(options.number("classes", 10, 1..=MAX_OUTPUTS)?, 5);
    net.then(GlobalPool(Reduction::Average));
    net.then(Reshape::Flatten);
    Ok(net)
}

fn flow(mut net: Builder) -> Builder {
    net.conv(6, 1).init = Init::FramePair;
    net.freeze_last();
    for (channels, kernel) in [(32, 3), (16, 5), (16, 5), (16, 5)] {
        net.conv(channels, kernel);
        net.then(Function::LeakyRelu(0.1));
    }
    let mut net = flow_head(net);
    // Motion changes from frame to frame, so a short memory follows it best.
    (net.model.default_learning_rate, net.model.default_momentum) = (Some(8e-4), Some(0.2));
    net
}

fn ndconv(mut net: Builder) -> Builder {
    for channels in [32, 64, 64, 128, 128, 64, 64] {
        net.conv(channels, 5);
        net.relu();
    }
    flow_head(net)
}

fn flow_head(mut net: Builder) -> Builder {
    net.conv(2, 5).init = Init::Zero;
    net.model.default_loss = Some(Loss::FLOW);
    net.model.default_learning_rate = Some(4e-4);
    net
}

#[derive(Clone, Copy)]
enum Block {
    Basic,
    Bottleneck,
}

fn resnet(
    mut net: Builder,
    block: Block,
    depths: [usize; 4],
    options: &mut Options,
) -> Result<Builder> {
    let frozen = match options.text("norm") {
        None | Some("batch") => false,
        Some("frozen") => true,
        Some(other) => invalid!("the option norm must be batch or frozen, not {other:?}"),
    };
    let conv = |channels, kernel, stride| Conv::square(channels, kernel, stride, false);
    let norm = BatchNorm { epsilon: 1e-5, momentum: 0.1, batch_statistics: !frozen };
    let normalise = |net: &mut Builder, name: String, init| {
        net.named(name, norm).init = init;
        if frozen {
            net.freeze_last();
        }
    };
    let relu = Function::Relu;

    net.named("conv1", conv(64, 7, 2));
    normalise(&mut net, "bn1".into(), Init::He);
    net.named("relu", relu);
    net.named("maxpool", Pool::max(Window::square(3, 2, 1)));
    let mut channels = 64;
    for (group, depth) in depths.into_iter().enumerate() {
        for index in 0..depth {
            let name = |part: &str| format!("layer{}.{index}.{part}", group + 1);
            let (width, stride) = (64 << group, if group > 0 && index == 0 { 2 } else { 1 });
            let (convs, out) = match block {
                Block::Basic => (vec![conv(width, 3, stride), conv(width, 3, 1)], width),
                Block::Bottleneck => (
                    vec![conv(width, 1, 1), conv(width, 3, stride), conv(4 * width, 1, 1)],
                    4 * width,
                ),
            };
            let (mut skip, count) = (net.last(), convs.len());
            for (number, op) in (1..).zip(convs) {
                net.named(name(&format!("conv{number}")), op);
                let init = if number < count { Init::He } else { Init::Small };
                normalise(&mut net, name(&format!("bn{number}")), init);
                if number < count {
                    net.named(name(&format!("relu{number}")), relu);
                }
            }
            let branch = net.last();
            if stride != 1 || out != channels {
                net.layer(name("downsample.0"), conv(out, 1, stride), vec![skip]);
                normalise(&mut net, name("downsample.1"), Init::He);
                skip = net.last();
            }
            net.layer(name("add"), Arithmetic::Add, vec![branch, skip]);
            net.named(name("relu"), relu);
            channels = out;
        }
    }
    net.named("avgpool", GlobalPool(Reduction::Average));
    net.named("flatten", Reshape::Flatten);
    let features = options.number("classes", 1000, 1..=MAX_OUTPUTS)?;
    net.named("fc", Linear::new(features, true)).init = Init::PyTorch;
    Ok(net)
}
