//! A linear recurrent unit that learns by real-time recurrent learning (Zucchet et al., 2023).
//!
//! Each unit is one complex number, `h = λ h + γ (x weight)`. No unit feeds another, so the
//! derivative of `h` by a parameter follows the same recurrence, and has that parameter's size.
//! These sensitivities are carried with `h`, and give the gradient through the whole history.

use std::f32::consts::PI;

use serde::{Deserialize, Serialize};

use super::shape::{check_size, require};
use super::{Function, Operator, Reads, Shapes, Spelled, Spelling};
use crate::model::{Declaration, Role, StateDeclaration};
use crate::program::{Combiner, Form, Pass, View};
use crate::tensor::Data;

/// It reads one step, `[batch, features]`, and gives the real parts of `h` and then the imaginary
/// ones. Its state is `[batch, features + 2, 2 * units]`: the derivatives of `h` by each row of the
/// weight, `h` itself, and its derivative by `ln λ`. That by `ln γ` is `h` again.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Lru {
    pub units: usize,
    /// The shortest and the longest that the units start with: the steps in which `h` falls to 1/e.
    pub memory: [f32; 2],
    /// Otherwise the state is its second input, and the next one its second output.
    pub carries: bool,
}

/// Its parameters. `λ = exp(-exp(nu_log) + i exp(theta_log))`, and `γ = exp(gamma_log)`.
const NU_LOG: usize = 0;
const THETA_LOG: usize = 1;
const GAMMA_LOG: usize = 2;
const WEIGHT: usize = 3;
/// For the values that start them, which are listed before any size is checked.
const MOST_UNITS: usize = 1 << 20;

impl Spelled for Lru {
    const SPELLINGS: &[Spelling] =
        &[Spelling::new("lru", "units min_memory max_memory frozen init share", |keys| {
            let units = keys.needed("units", keys.count("units", 1..=MOST_UNITS)?)?;
            let least = keys.real("min_memory", 0.1..=1e6)?.unwrap_or(Self::MEMORY[0]);
            let most = keys.real("max_memory", least..=1e6)?.unwrap_or(Self::MEMORY[1].max(least));
            Ok(Self { units, memory: [least, most], carries: true }.into())
        })];
}

impl Lru {
    pub const MEMORY: [f32; 2] = [2.0, 200.0];

    fn state_shape(&self, x: &[usize]) -> Vec<usize> {
        vec![x[0], x[1] + 2, 2 * self.units]
    }

    /// `[batch, rows, 2, units]`: rows of complex numbers.
    fn rows(&self, batch: usize, rows: usize) -> Form {
        Form::row_major(&[batch, rows, 2, self.units])
    }

    /// The exponential of one of the first three parameters.
    fn exp(&self, pass: &mut Pass, parameter: usize) -> View {
        let logarithm = pass.load(parameter, Form::row_major(&[1, self.units]));
        pass.function(Function::Exp, &logarithm, None)
    }

    /// Applies to each complex number of `rows` its unit's 2x2 matrix, given row by row in views
    /// of `[1 or batch, units]`, and sums over the batch if `batch` is 1.
    fn apply(&self, pass: &mut Pass, matrix: [&View; 4], rows: &View, batch: usize) -> View {
        let ([own, units], count) = ([matrix[0].form.shape[0], self.units], rows.form.shape[1]);
        let matrix = pass.join(&matrix.map(View::clone), 1, Form::row_major(&[own, 4 * units]));
        let matrix = matrix.seen_as(Form::row_major(&[own, 1, 2, 2, units]));
        let columns = rows.seen_as(rows.form.clone().with_axis(2));
        let sums = self.rows(batch, count).with_axis(3);
        pass.sum_of_products(&matrix, &columns, &sums).seen_as(self.rows(batch, count))
    }

    fn weight(&self, pass: &mut Pass, features: usize) -> View {
        pass.load(WEIGHT, self.rows(1, features))
    }
}

fn negated(pass: &mut Pass, x: &View) -> View {
    pass.function(Function::Affine(-1.0, 0.0), x, None)
}

impl Operator for Lru {
    fn kind(&self) -> &'static str {
        "lru"
    }

    fn reads(&self) -> Reads {
        Reads::Exactly(self.output_count())
    }

    fn output_count(&self) -> usize {
        2 - usize::from(self.carries)
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let x = inputs[0];
        require(x.len() == 2, "one step for each sample, as [batch, features]", x)?;
        let state = self.state_shape(x);
        check_size("its state", &state)?;
        for &given in &inputs[1..] {
            require(given == state, &format!("a state of {state:?}"), given)?;
        }
        Ok([vec![x[0], 2 * self.units], state][..self.output_count()].to_vec())
    }

    /// The memories are evenly spread on a logarithmic scale. A unit turns by up to half a circle
    /// within its memory, and its `γ` keeps the size of white noise.
    fn parameters(&self) -> Vec<Declaration> {
        let [least, most] = self.memory.map(f32::ln);
        let nu_log =
            |unit: usize| -least - (most - least) * (unit as f32 + 0.5) / self.units as f32;
        let turn = |unit: usize| ((unit + 1) as f64 * 0.618_033_988_749_895).fract() as f32 * PI;
        let each = |suffix, start: &dyn Fn(usize) -> f32| Declaration {
            start: (0..self.units).map(start).collect(),
            ..Declaration::new(suffix, Role::Bias)
        };
        vec![
            each("nu_log", &nu_log),
            each("theta_log", &|unit| nu_log(unit) + turn(unit).ln()),
            each("gamma_log", &|unit| 0.5 * (-(-2.0 * nu_log(unit).exp()).exp_m1()).ln()),
            Declaration::new("weight", Role::Matrix),
        ]
    }

    fn parameter_shapes(&self, x: &[usize]) -> Vec<Vec<usize>> {
        [vec![vec![self.units]; WEIGHT], vec![vec![x[1], 2 * self.units]]].concat()
    }

    fn states(&self, inputs: &[&[usize]]) -> Vec<StateDeclaration> {
        let own = || StateDeclaration::zeros("state", &self.state_shape(inputs[0]));
        self.carries.then(own).into_iter().collect()
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        Form::row_major(&inputs[index].shape)
    }

    fn output_form(&self, _: &[Form], shape: &[usize]) -> Form {
        Form::row_major(shape)
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let x = pass.input(0);
        let [batch, features] = [0, 1].map(|axis| x.form.shape[axis]);
        let [nu, theta, gamma] = [NU_LOG, THETA_LOG, GAMMA_LOG].map(|log| self.exp(pass, log));
        let decay = negated(pass, &nu);
        let radius = pass.function(Function::Exp, &decay, None);
        let [real, imaginary] = [Function::Cos, Function::Sin].map(|wave| {
            let wave = pass.function(wave, &theta, None);
            pass.zip(Combiner::Multiply, &radius, &wave)
        });
        let given = if self.carries { pass.state(0) } else { pass.input(1) };
        let (before, opposite) =
            (given.seen_as(self.rows(batch, features + 2)), negated(pass, &imaginary));
        let kept = self.apply(pass, [&real, &opposite, &imaginary, &real], &before, batch);

        let x = x.seen_as(Form::row_major(&[batch, features, 1, 1]));
        let real_axis = pass.constant(&Data::F32(vec![1.0, 0.0]), &[2, 1]);
        let gain = pass.sum_of_products(&gamma, &real_axis, &self.rows(1, 1));
        let to_weight = pass.sum_of_products(&x, &gain, &self.rows(batch, features));
        let weight = self.weight(pass, features);
        let drive = pass.sum_of_products(&x, &weight, &self.rows(batch, 1));
        let to_h = pass.zip(Combiner::Multiply, &drive, &gamma);
        let to_pole = pass.part(&kept, 1, features..features + 1);
        let added = pass.join(&[to_weight, to_h, to_pole], 1, kept.form.clone());
        let after = pass.zip(Combiner::Add, &kept, &added).seen_as(given.form);

        for (name, view) in [("decay", decay), ("turn", theta), ("gain", gamma)] {
            pass.note(name, &view);
        }
        pass.note("sensitivities", &after);
        let y = pass.part(&after, 1, features..features + 1);
        if !self.carries {
            return vec![y, after];
        }
        pass.carry(&[after]);
        vec![y]
    }

    /// The input gets the gradient through this step alone, and the state none.
    fn backward(&self, pass: &mut Pass) {
        let (dy, units) = (pass.gradient(0), self.units);
        let [batch, features] = [0, 1].map(|axis| pass.operand_form(0).shape[axis]);
        if pass.wants(0) {
            let (dy, gamma) = (dy.seen_as(self.rows(batch, 1)), pass.noted("gain"));
            let (drive, weight) =
                (pass.zip(Combiner::Multiply, &dy, &gamma), self.weight(pass, features));
            let each = Form::row_major(&[batch, features, 1, 1]);
            let dx = pass.sum_of_products(&drive, &weight, &each);
            pass.pass_back(0, &dx);
        }
        if !self.carries && pass.wants(1) {
            let none = pass.zeros(pass.operand_form(1));
            pass.pass_back(1, &none);
        }
        if !(NU_LOG..=WEIGHT).any(|parameter| pass.learns(parameter)) {
            return;
        }
        // By the real and the imaginary part of each number that `h` has a derivative by.
        let [real, imaginary] = [0..units, units..2 * units].map(|half| pass.part(&dy, 1, half));
        let opposite = negated(pass, &real);
        let state = pass.noted("sensitivities").seen_as(self.rows(batch, features + 2));
        let all = self.apply(pass, [&real, &imaginary, &imaginary, &opposite], &state, 1);
        let all = all.seen_as(Form::row_major(&[2 * (features + 2), units]));
        let end = 2 * features;
        for (parameter, rows, slope) in [
            (WEIGHT, 0..end, None),
            (GAMMA_LOG, end..end + 1, None),
            (NU_LOG, end + 2..end + 3, Some("decay")),
            (THETA_LOG, end + 3..end + 4, Some("turn")),
        ] {
            if pass.learns(parameter) {
                let mut gradient = pass.part(&all, 0, rows);
                if let Some(slope) = slope.map(|name| pass.noted(name)) {
                    gradient = pass.zip(Combiner::Multiply, &gradient, &slope);
                }
                pass.learn(parameter, &gradient);
            }
        }
    }

    fn is_heavy(&self) -> bool {
        true
    }
}
