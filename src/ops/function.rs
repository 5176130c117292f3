//! Functions of one value.

use serde::{Deserialize, Serialize};

use super::{Op, Operator, Shapes, Spelled, Spelling};
use crate::model::{Keys, Parsed};
use crate::program::{Call, Epilogue, Gate, Output, Pass, View};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Function {
    Relu,
    /// The slope is never negative, so the output's sign tells the input's.
    LeakyRelu(f32),
    Sigmoid,
    Tanh,
    /// Between the least and the most.
    Clip(f32, f32),
    Silu,
    Gelu,
    GeluTanh,
    HardSwish,
    /// `slope * x + offset`, between 0 and 1.
    HardSigmoid(f32, f32),
    Elu(f32),
    Softplus,
    Erf,
    Exp,
    Log,
    Abs,
    Power(f32),
    /// `scale * x + shift`.
    Affine(f32, f32),
    Sin,
    Cos,
    Atan,
    Floor,
    /// Halves go to the even side.
    Round,
    Sign,
    Log1p,
    Expm1,
    /// The square root in a norm. As in PyTorch, its slope at 0 is 0.
    Root,
}

impl Spelled for Function {
    #[rustfmt::skip]
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("relu", "", |_| Ok(Self::Relu.into())),
        Spelling::new("leaky_relu", "slope", |keys| Ok(Self::LeakyRelu(keys.real("slope", 0.0..=1.0)?.unwrap_or(0.01)).into())),
        Spelling::new("sigmoid", "", |_| Ok(Self::Sigmoid.into())),
        Spelling::new("tanh", "", |_| Ok(Self::Tanh.into())),
        Spelling::new("clip", "min max", clip),
        Spelling::new("silu", "", |_| Ok(Self::Silu.into())),
        Spelling::new("gelu", "approximate", gelu),
        Spelling::new("hard_swish", "", |_| Ok(Self::HardSwish.into())),
        Spelling::new("hard_sigmoid", "", |_| Ok(Self::HardSigmoid(1.0 / 6.0, 0.5).into())),
        Spelling::new("elu", "alpha", |keys| Ok(Self::Elu(keys.number("alpha", 1.0)?).into())),
        Spelling::new("softplus", "", |_| Ok(Self::Softplus.into())),
        Spelling::new("erf", "", |_| Ok(Self::Erf.into())),
        Spelling::new("exp", "", |_| Ok(Self::Exp.into())),
        Spelling::new("log", "", |_| Ok(Self::Log.into())),
        Spelling::new("abs", "", |_| Ok(Self::Abs.into())),
        Spelling::new("sin", "", |_| Ok(Self::Sin.into())),
        Spelling::new("cos", "", |_| Ok(Self::Cos.into())),
        Spelling::new("atan", "", |_| Ok(Self::Atan.into())),
        Spelling::new("floor", "", |_| Ok(Self::Floor.into())),
        Spelling::new("round", "", |_| Ok(Self::Round.into())),
        Spelling::new("sign", "", |_| Ok(Self::Sign.into())),
        Spelling::new("log1p", "", |_| Ok(Self::Log1p.into())),
        Spelling::new("expm1", "", |_| Ok(Self::Expm1.into())),
        Spelling::new("pow", "exponent", |keys| Ok(Self::Power(keys.number("exponent", 2.0)?).into())),
        Spelling::new("scale", "factor shift", |keys| Ok(Self::Affine(keys.number("factor", 1.0)?, keys.number("shift", 0.0)?).into())),
    ];
}

fn clip(keys: &Keys) -> Parsed<Op> {
    match (keys.number("min", f32::NEG_INFINITY)?, keys.number("max", f32::INFINITY)?) {
        (min, max) if min <= max => Ok(Function::Clip(min, max).into()),
        _ => keys.refuse("min", "`min` must not be above `max`"),
    }
}

fn gelu(keys: &Keys) -> Parsed<Op> {
    let forms = [("none", Function::Gelu), ("tanh", Function::GeluTanh)];
    Ok(keys.choice("approximate", &forms)?.unwrap_or(Function::Gelu).into())
}

impl Function {
    /// Whether its derivative follows from its output. Another kernel can then take it in, as
    /// nothing needs the value in between.
    pub fn fits_epilogue(self) -> bool {
        matches!(
            self,
            Self::Relu | Self::LeakyRelu(_) | Self::Sigmoid | Self::Tanh | Self::Clip(..)
        )
    }

    /// Whether another kernel can take it in when there is no backward pass, which would need its input.
    pub fn ends_epilogue(self) -> bool {
        matches!(self, Self::Silu | Self::Gelu | Self::GeluTanh | Self::HardSwish)
    }
}

impl Operator for Function {
    fn kind(&self) -> &'static str {
        match self {
            Self::Relu => "relu",
            Self::LeakyRelu(_) => "leaky_relu",
            Self::Sigmoid => "sigmoid",
            Self::Tanh => "tanh",
            Self::Clip(..) => "clip",
            Self::Silu => "silu",
            Self::Gelu | Self::GeluTanh => "gelu",
            Self::HardSwish => "hard_swish",
            Self::HardSigmoid(..) => "hard_sigmoid",
            Self::Elu(_) => "elu",
            Self::Softplus => "softplus",
            Self::Erf => "erf",
            Self::Exp => "exp",
            Self::Log => "log",
            Self::Abs => "abs",
            Self::Power(_) => "pow",
            Self::Affine(..) => "scale",
            Self::Sin => "sin",
            Self::Cos => "cos",
            Self::Atan => "atan",
            Self::Floor => "floor",
            Self::Round => "round",
            Self::Sign => "sign",
            Self::Log1p => "log1p",
            Self::Expm1 => "expm1",
            Self::Root => "root",
        }
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        Ok(vec![inputs[0].to_vec()])
    }

    fn fuse(&self, pass: &mut Pass, _: usize, _: usize, epilogue: &mut Epilogue) -> bool {
        let fits = self.fits_epilogue() || (self.ends_epilogue() && !pass.has_backward());
        epilogue.activation = fits.then_some(*self);
        fits
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let x = pass.input(0);
        if !self.fits_epilogue() {
            return vec![pass.function(*self, &x, None)];
        }
        let (dims, epilogue) =
            (x.form.rows(), Epilogue { activation: Some(*self), ..Epilogue::default() });
        vec![pass.fused(epilogue, dims.channels, |y| Call::Map { dims, x: x.buffer, y })]
    }

    fn backward(&self, pass: &mut Pass) {
        let dy = pass.dy();
        let dx = match *self {
            _ if pass.is_gated() => dy,
            activation if activation.fits_epilogue() => {
                let gate = Some(Gate { activation, y: pass.saved_output().buffer });
                let (dims, epilogue) = (dy.form.rows(), Epilogue { gate, ..Epilogue::default() });
                let call =
                    |buffer| Call::Map { dims, x: dy.buffer, y: Output { epilogue, buffer } };
                pass.call(pass.form(), call)
            }
            // Its slope is the same everywhere, so any input will do.
            affine @ Self::Affine(..) => pass.function(affine, &dy, Some(&dy)),
            function => {
                let x = pass.saved(0);
                pass.function(function, &x, Some(&dy))
            }
        };
        pass.pass_back(0, &dx);
    }
}
