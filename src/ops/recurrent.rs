//! One layer of an RNN, an LSTM or a GRU.
//!
//! Only the product with the state goes step by step. That with the inputs, and the gradients of
//! both weights, are those of linear layers over all steps at once.

use serde::{Deserialize, Serialize};

use super::shape::require;
use super::{Operator, Reads, Shapes, Spelled, Spelling, Window};
use crate::model::{Declaration, Keys, Parsed, Role, StateDeclaration};
use crate::program::{
    BufferId, Call, Cell, Combiner, ConvShape, Dims, Form, Output, Pass, Scan, View,
};

/// It reads `[batch, steps, features]`, or `[batch, features]` for one step, and then maybe its
/// first state. It gives `h` for every step, and then its last state. A state is `h` and an LSTM's
/// `c`, each `[batch, directions * units]`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Recurrent {
    pub cell: Cell,
    pub units: usize,
    pub bias: bool,
    pub direction: Direction,
    /// Its place in a stack, which its parameters' names tell.
    pub level: usize,
    /// Its first state is the last one of the stream's sample before.
    pub carries: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Direction {
    Forward,
    Reverse,
    Both,
}

macro_rules! keys {
    ($($own:literal)?) => {
        concat!($($own,)? " features layers dropout bidirectional carry bias frozen init share")
    };
}

impl Spelled for Recurrent {
    const SPELLINGS: &[Spelling] = &[
        Spelling::new("rnn", keys!("nonlinearity"), |keys| {
            let cell =
                keys.choice("nonlinearity", &[("tanh", Cell::Tanh), ("relu", Cell::Relu)])?;
            Ok(Self::read(keys, cell.unwrap_or(Cell::Tanh))?.into())
        }),
        Spelling::new("lstm", keys!(), |keys| Ok(Self::read(keys, Cell::Lstm)?.into())),
        Spelling::new("gru", keys!(), |keys| Ok(Self::read(keys, Cell::Gru)?.into())),
    ];
}

/// The names under which each direction notes [`Scan::earlier`] and [`Scan::kept`].
const NOTES: [[&str; 2]; 2] = [["earlier", "gates"], ["earlier_reverse", "gates_reverse"]];

/// The two products of a direction, in the order of their parameters.
const OF_INPUT: usize = 0;
const OF_STATE: usize = 1;

impl Recurrent {
    fn read(keys: &Keys, cell: Cell) -> Parsed<Self> {
        let both = keys.flag("bidirectional")? == Some(true);
        let carries = keys.flag("carry")? == Some(true);
        if carries && both {
            let problem = "a bidirectional layer cannot carry its state, as one direction starts in the future; leave out `carry` or `bidirectional`";
            return keys.refuse("carry", problem);
        }
        Ok(Self {
            cell,
            units: keys.needed("features", keys.size("features")?)?,
            bias: keys.flag("bias")?.unwrap_or(true),
            direction: if both { Direction::Both } else { Direction::Forward },
            level: 0,
            carries,
        })
    }

    pub fn directions(&self) -> usize {
        1 + usize::from(self.direction == Direction::Both)
    }

    fn width(&self) -> usize {
        self.cell.gates() * self.units
    }

    /// The places of a product's weight and bias among the parameters.
    fn places(&self, direction: usize, product: usize) -> (usize, Option<usize>) {
        let weight = direction * if self.bias { 4 } else { 2 } + product;
        (weight, self.bias.then_some(weight + 2))
    }

    /// A sequence like the input, with rows of `len`.
    fn sequence(pass: &Pass, len: usize) -> Form {
        let x = pass.operand_form(0);
        let last = x.shape.len() - 1;
        x.with_size(last, len)
    }

    fn product(&self, x: &Form) -> ConvShape {
        let input = Dims::matrix(x.len(), x.shape[x.shape.len() - 1]);
        let output = Dims { channels: self.width(), ..input };
        ConvShape { input, output, window: Window::POINT, groups: 1 }
    }

    fn scan(&self, pass: &Pass, direction: usize, notes: [&View; 2], state: &[View]) -> Scan {
        let x = pass.operand_form(0).shape;
        Scan {
            cell: self.cell,
            steps: if x.len() == 3 { x[1] } else { 1 },
            batch: x[0],
            units: self.units,
            reversed: direction == 1 || self.direction == Direction::Reverse,
            weight: pass.parameter(self.places(direction, OF_STATE).0),
            earlier: notes[0].buffer,
            kept: notes[1].buffer,
            h: state[0].buffer,
            c: state.get(1).map(|c| c.buffer),
        }
    }

    /// A copy of one direction's units.
    fn share(&self, pass: &mut Pass, whole: &View, direction: usize) -> View {
        let units = direction * self.units..(direction + 1) * self.units;
        pass.part(whole, whole.form.shape.len() - 1, units)
    }

    /// Returns one direction's outputs.
    fn run(&self, pass: &mut Pass, direction: usize, first: &[View]) -> Vec<View> {
        let (x, (weight, bias)) = (pass.input(0), self.places(direction, OF_INPUT));
        let (shape, weight) = (self.product(&x.form), pass.parameter(weight));
        let bias = bias.map(|bias| pass.parameter(bias));
        let call = |y| Call::Conv { shape, x: x.buffer, weight, bias, y: Output::plain(y) };
        let gates = pass.call(Self::sequence(pass, self.width()), call);
        let start = |index: usize| match first.get(index) {
            Some(given) => self.share(pass, given, direction),
            None => pass.zeros(Form::row_major(&[x.form.shape[0], self.units])),
        };
        let state: Vec<View> = (0..self.cell.states()).map(start).collect();
        let [y, earlier, kept] =
            [1, 1, self.cell.kept()].map(|n| pass.fresh(Self::sequence(pass, n * self.units)));
        let scan = self.scan(pass, direction, [&earlier, &kept], &state);
        let bias = self.places(direction, OF_STATE).1.map(|bias| pass.parameter(bias));
        pass.emit(Call::Recur { scan, bias, x: gates.buffer, y: y.buffer });
        pass.note(NOTES[direction][0], &earlier);
        pass.note(NOTES[direction][1], &kept);
        [vec![y], state].concat()
    }

    /// From the gradients of all outputs to one direction's share of those of the inputs.
    fn run_back(&self, pass: &mut Pass, direction: usize, gradients: &[View]) -> Vec<Option<View>> {
        let dy = match self.direction {
            Direction::Both => self.share(pass, &gradients[0], direction),
            _ => gradients[0].clone(),
        };
        let state: Vec<View> =
            gradients[1..].iter().map(|whole| self.share(pass, whole, direction)).collect();
        let [earlier, kept] = NOTES[direction].map(|name| pass.noted(name));
        let gates = Self::sequence(pass, self.width());
        let dx = pass.fresh(gates.clone()).buffer;
        let ds = (self.cell == Cell::Gru).then(|| pass.fresh(gates).buffer);
        let scan = self.scan(pass, direction, [&earlier, &kept], &state);
        let to_start = pass.input_count() > 1 && pass.wants(1);
        pass.emit(Call::RecurBackward { scan, to_start, dy: dy.buffer, dx, ds });

        let (form, places) = (earlier.form.clone(), self.places(direction, OF_STATE));
        let x = pass.learns(places.0).then_some(earlier.buffer);
        self.product_backward(pass, places, (&form, x), ds.unwrap_or(dx), None);
        let (form, places) = (pass.operand_form(0), self.places(direction, OF_INPUT));
        let x = pass.learns(places.0).then(|| pass.saved(0).buffer);
        let passed = pass.wants(0).then(|| pass.fresh(form.clone()));
        self.product_backward(pass, places, (&form, x), dx, passed.as_ref());
        [passed].into_iter().chain(state.into_iter().map(Some)).collect()
    }

    fn product_backward(
        &self,
        pass: &mut Pass,
        (weight, bias): (usize, Option<usize>),
        (form, x): (&Form, Option<BufferId>),
        dy: BufferId,
        dx: Option<&View>,
    ) {
        let bias = bias.filter(|&bias| pass.learns(bias)).map(|bias| pass.parameter(bias));
        let (shape, weight) = (self.product(form), pass.parameter(weight));
        let dx = dx.map(|dx| Output::plain(dx.buffer));
        pass.emit(Call::ConvBackward { shape, x, weight, bias, dy, dx });
    }
}

/// The directions' units, side by side.
fn joined(pass: &mut Pass, parts: Vec<View>) -> View {
    let (form, last) = (parts[0].form.clone(), parts[0].form.shape.len() - 1);
    match &parts[..] {
        [only] => only.clone(),
        _ => pass.join(&parts, last, form.clone().with_size(last, parts.len() * form.shape[last])),
    }
}

impl Operator for Recurrent {
    fn kind(&self) -> &'static str {
        match self.cell {
            Cell::Tanh | Cell::Relu => "rnn",
            Cell::Lstm => "lstm",
            Cell::Gru => "gru",
        }
    }

    fn reads(&self) -> Reads {
        if self.carries { Reads::Exactly(1) } else { Reads::AtLeast(1) }
    }

    fn output_count(&self) -> usize {
        1 + self.cell.states()
    }

    fn shapes(&self, inputs: &[&[usize]]) -> Shapes {
        let (x, features) = (inputs[0], self.directions() * self.units);
        let wanted = "[batch, steps, features], or [batch, features] for one step";
        require((2..=3).contains(&x.len()), wanted, x)?;
        if ![1, self.output_count()].contains(&inputs.len()) {
            let state = if self.cell == Cell::Lstm { "h and c" } else { "h" };
            return Err(format!("it reads a sequence, alone or followed by its first {state}"));
        }
        let state = vec![x[0], features];
        for &given in &inputs[1..] {
            require(given == state, &format!("a first state of {state:?}"), given)?;
        }
        let rows = &x[..x.len() - 1];
        super::shape::check_size("its gates", &[rows, &[self.cell.kept() * self.units]].concat())?;
        Ok([vec![[rows, &[features]].concat()], vec![state; self.cell.states()]].concat())
    }

    fn parameters(&self) -> Vec<Declaration> {
        let own = [
            ("weight_ih", Role::Kernel),
            ("weight_hh", Role::Kernel),
            ("bias_ih", Role::Bias),
            ("bias_hh", Role::Bias),
        ];
        let of_direction = |end: &'static str| {
            let named =
                move |(name, role)| Declaration::new(&format!("{name}_l{}{end}", self.level), role);
            own.into_iter().take(if self.bias { 4 } else { 2 }).map(named)
        };
        ["", "_reverse"].into_iter().take(self.directions()).flat_map(of_direction).collect()
    }

    fn parameter_shapes(&self, x: &[usize]) -> Vec<Vec<usize>> {
        let width = self.width();
        let mut own = vec![vec![width, x[x.len() - 1]], vec![width, self.units]];
        own.resize(if self.bias { 4 } else { 2 }, vec![width]);
        vec![own; self.directions()].concat()
    }

    fn states(&self, inputs: &[&[usize]]) -> Vec<StateDeclaration> {
        let names = &["h", "c"][..if self.carries { self.cell.states() } else { 0 }];
        names
            .iter()
            .map(|name| StateDeclaration::zeros(name, &[inputs[0][0], self.units]))
            .collect()
    }

    fn operand_form(&self, index: usize, inputs: &[&Form]) -> Form {
        self.output_form(&[], &inputs[index].shape)
    }

    /// The rows of a step lie together.
    fn output_form(&self, _: &[Form], shape: &[usize]) -> Form {
        match shape.len() {
            3 => Form { shape: shape.to_vec(), order: vec![1, 0, 2] },
            _ => Form::row_major(shape),
        }
    }

    fn forward(&self, pass: &mut Pass) -> Vec<View> {
        let first: &[View] = &match self.carries {
            true => (0..self.cell.states()).map(|index| pass.state(index)).collect(),
            false => pass.inputs().split_off(1),
        };
        let runs: Vec<_> = (0..self.directions()).map(|way| self.run(pass, way, first)).collect();
        if self.carries {
            pass.carry(&runs[0][1..]);
        }
        let output = |index: usize| joined(pass, runs.iter().map(|y| y[index].clone()).collect());
        (0..self.output_count()).map(output).collect()
    }

    fn backward(&self, pass: &mut Pass) {
        let gradients: Vec<View> = (0..self.output_count()).map(|i| pass.gradient(i)).collect();
        let runs: Vec<_> =
            (0..self.directions()).map(|way| self.run_back(pass, way, &gradients)).collect();
        pass.pass_back_each(|pass, index| {
            let parts: Vec<View> = runs.iter().filter_map(|run| run[index].clone()).collect();
            match &parts[..] {
                [forward, reverse] if index == 0 => pass.zip(Combiner::Add, forward, reverse),
                _ => joined(pass, parts),
            }
        });
    }

    fn is_heavy(&self) -> bool {
        true
    }
}
