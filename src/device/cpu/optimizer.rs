//! One step of an optimizer, applied to each piece of a gradient as soon as it is known.

use std::ops::Range;

use super::gemm::Ahead;
use super::memory::Memory;
use super::parameters::Stored;
use super::simd::Isa;
use super::sums::add_to;
use super::team::{GRAIN, Shared, Team};
use crate::model::{Compensation, Formula, Optimizer};
use crate::program::ParameterId;

/// The numbers that the parameters of a group share in one step.
#[derive(Debug, Clone, Copy)]
pub struct Update {
    formula: Formula,
    /// See [`Optimizer::moments`].
    has_third: bool,
    rate: f32,
    /// The share of the weight that is added to the gradient.
    decay: f32,
    /// What AdamW multiplies the weight by.
    shrink: f32,
    momentum: f32,
    beta2: f32,
    /// How far each moment moves: for Adam, `1 - momentum` and `1 - beta2`, rounded afterwards.
    blend: [f32; 2],
    /// Corrects the bias of the second moment's root.
    unbias: f32,
    epsilon: f32,
    /// These three are for a [`Compensation`]. `gain` is what SGD multiplies the gradient by.
    at_once: f32,
    delay: f32,
    gain: f32,
    largest_norm: f64,
}

impl Update {
    /// `step` counts from 1.
    pub fn new(formula: Formula, optimizer: &Optimizer, delay: usize, step: u64) -> Self {
        let Optimizer { learning_rate, momentum, beta2, epsilon, .. } = *optimizer;
        let [decay, decoupled] = optimizer.decays();
        let correction = |beta: f64| 1.0 - beta.powf(step as f64);
        let Compensation { at_once, blend } = Compensation::new(optimizer, delay);
        let (rate, blend) = match formula {
            Formula::Adam => (learning_rate / correction(momentum), 1.0 - momentum),
            _ => (learning_rate, blend),
        };
        Self {
            formula,
            has_third: optimizer.moments(delay).len() == 3,
            rate: rate as f32,
            decay: decay as f32,
            shrink: (1.0 - learning_rate * decoupled) as f32,
            momentum: momentum as f32,
            beta2: beta2 as f32,
            blend: [blend as f32, (1.0 - beta2) as f32],
            unbias: correction(beta2).sqrt().recip() as f32,
            epsilon: epsilon as f32,
            at_once: at_once as f32,
            delay: delay as f32,
            gain: (1.0 - momentum).recip() as f32,
            largest_norm: optimizer.clip_grad_norm,
        }
    }

    /// See [`Call::Clip`](crate::program::Call::Clip).
    pub fn clip(self, team: &Team, memory: &Memory, parameters: &[ParameterId]) {
        let all = memory.all_parameters_mut();
        let mut each = |task: &mut dyn FnMut(&mut [f32])| {
            for stored in parameters.iter().map(|&id| memory.stored(id)) {
                task(&mut all[stored.copy(stored.copies - 1)]);
            }
        };
        // Sums that are independent of each other can be vectorised.
        let mut squares = [0.0f64; 32];
        each(&mut |sums| {
            team.isa.vectorise(
                #[inline(always)]
                || {
                    for chunk in sums.chunks(squares.len()) {
                        squares
                            .iter_mut()
                            .zip(chunk)
                            .for_each(|(square, &g)| *square += f64::from(g).powi(2));
                    }
                },
            )
        });
        let factor = (self.largest_norm / (squares.iter().sum::<f64>().sqrt() + 1e-6)) as f32;
        if factor < 1.0 {
            each(&mut |sums| {
                team.chunks(sums, GRAIN, |_, sums, _| sums.iter_mut().for_each(|g| *g *= factor))
            });
        }
    }

    #[inline(always)]
    fn sgd(self, w: &mut f32, g: f32) {
        *w -= self.rate * g;
    }

    #[inline(always)]
    fn sgd_with_momentum(self, w: &mut f32, v: &mut f32, g: f32) {
        *v = self.momentum * *v + g;
        *w -= self.rate * *v;
    }

    #[inline(always)]
    fn nesterov(self, w: &mut f32, v: &mut f32, g: f32) {
        *v = self.momentum * *v + g;
        *w -= self.rate * (g + self.momentum * *v);
    }

    #[inline(always)]
    fn compensated_sgd(self, w: &mut f32, m: &mut f32, g: f32) {
        let g = self.gain * g;
        *m += self.blend[0] * (g - *m);
        *w -= self.rate * (*m + self.at_once * (g - *m));
    }

    /// Moves the mean square `v`, and gives the one to divide by: with AMSGrad, the `largest` yet.
    #[inline(always)]
    fn mean_square(self, v: &mut f32, largest: Option<&mut f32>, g: f32) -> f32 {
        *v = self.beta2 * *v + self.blend[1] * g * g;
        let Some(largest) = largest else { return *v };
        *largest = largest.max(*v);
        *largest
    }

    #[inline(always)]
    fn adam(self, w: &mut f32, m: &mut f32, v: f32, g: f32) {
        *m += self.blend[0] * (g - *m);
        *w = *w * self.shrink - self.rate * *m / (v.sqrt() * self.unbias + self.epsilon);
    }

    #[inline(always)]
    fn compensated_adam(self, w: &mut f32, m: &mut f32, v: f32, g: f32) {
        *m += self.blend[0] * (g - *m);
        let q = *m + self.at_once * (g - *m);
        let size = (v * (self.unbias * self.unbias) + self.delay * q * q).sqrt() + self.epsilon;
        *w = *w * self.shrink - self.rate * q / size;
    }

    /// RMSprop's gradient over its root mean square, which is taken about its `mean` if there is one.
    #[inline(always)]
    fn normalised(self, v: &mut f32, mean: Option<&mut f32>, g: f32) -> f32 {
        let mut square = self.mean_square(v, None, g);
        if let Some(mean) = mean {
            *mean += self.blend[1] * (g - *mean);
            square = (square - *mean * *mean).max(0.0);
        }
        g / (square.sqrt() + self.epsilon)
    }

    /// Gives `step` each weight, its first moment, and its gradient with the decay.
    #[inline(always)]
    fn with_one(
        self,
        weights: &mut [f32],
        first: &mut [f32],
        gradient: &[f32],
        step: impl Fn(Self, &mut f32, &mut f32, f32),
    ) {
        for ((w, m), &g) in weights.iter_mut().zip(first).zip(gradient) {
            step(self, w, m, g + self.decay * *w);
        }
    }

    /// The same with all its moments. `copy` gives the weights, and then each moment.
    #[inline(always)]
    fn with_all<'a>(
        self,
        copy: impl Fn(usize) -> &'a mut [f32],
        gradient: &[f32],
        step: impl Fn(&mut f32, &mut f32, &mut f32, Option<&mut f32>, f32),
    ) {
        self.with_apart(copy(0), copy(1), copy(2), self.has_third.then(|| copy(3)), gradient, step)
    }

    /// Slices that are arguments of their own are known not to overlap, which lets the loops vectorise.
    #[inline(always)]
    fn with_apart(
        self,
        weights: &mut [f32],
        first: &mut [f32],
        second: &mut [f32],
        third: Option<&mut [f32]>,
        gradient: &[f32],
        step: impl Fn(&mut f32, &mut f32, &mut f32, Option<&mut f32>, f32),
    ) {
        let all = weights.iter_mut().zip(first).zip(second).zip(gradient);
        if let Some(third) = third {
            for ((((w, m), v), &g), third) in all.zip(third) {
                step(w, m, v, Some(third), g + self.decay * *w);
            }
        } else {
            for (((w, m), v), &g) in all {
                step(w, m, v, None, g + self.decay * *w);
            }
        }
    }

    #[inline(always)]
    fn apply<'a>(self, copy: impl Fn(usize) -> &'a mut [f32], gradient: &[f32]) {
        match self.formula {
            Formula::Sgd => {
                for (w, &g) in copy(0).iter_mut().zip(gradient) {
                    self.sgd(w, g + self.decay * *w);
                }
            }
            Formula::SgdWithMomentum => {
                self.with_one(copy(0), copy(1), gradient, Self::sgd_with_momentum)
            }
            Formula::Nesterov => self.with_one(copy(0), copy(1), gradient, Self::nesterov),
            Formula::CompensatedSgd => {
                self.with_one(copy(0), copy(1), gradient, Self::compensated_sgd)
            }
            Formula::Adam => self.with_all(
                copy,
                gradient,
                #[inline(always)]
                |w, m, v, third, g| self.adam(w, m, self.mean_square(v, third, g), g),
            ),
            Formula::CompensatedAdam => self.with_all(
                copy,
                gradient,
                #[inline(always)]
                |w, m, v, third, g| self.compensated_adam(w, m, self.mean_square(v, third, g), g),
            ),
            Formula::RmsProp => self.with_all(
                copy,
                gradient,
                #[inline(always)]
                |w, m, v, third, g| self.sgd_with_momentum(w, m, self.normalised(v, third, g)),
            ),
            Formula::CompensatedRmsProp => self.with_all(
                copy,
                gradient,
                #[inline(always)]
                |w, m, v, third, g| self.compensated_sgd(w, m, self.normalised(v, third, g)),
            ),
        }
    }
}

/// A parameter with its moments, during a step of the optimizer.
pub struct Learner<'a> {
    isa: Isa,
    /// None while it only collects the gradient, in its last copy.
    update: Option<Update>,
    copies: Shared<'a>,
    stored: &'a Stored,
}

impl<'a> Learner<'a> {
    pub fn new(isa: Isa, update: Update, (copies, stored): (&'a mut [f32], &'a Stored)) -> Self {
        Self {
            isa,
            update: Some(update).filter(|_| !stored.collects),
            copies: Shared::new(copies),
            stored,
        }
    }

    /// One that learns nothing, and leaves the gradient in `values`.
    pub fn collecting(isa: Isa, values: &'a mut [f32], stored: &'a Stored) -> Self {
        values.fill(0.0);
        Self { isa, update: None, copies: Shared::new(values), stored }
    }

    /// Updates by the gradient that has been collected, and sets that to zero.
    pub fn apply_collected(
        team: &Team,
        update: Update,
        (all, stored): (&'a mut [f32], &'a Stored),
    ) {
        let (copies, sums) = all.split_at_mut((stored.copies - 1) * stored.stride());
        let learner =
            Self { isa: team.isa, update: Some(update), copies: Shared::new(copies), stored };
        team.chunks(&mut sums[..stored.copy(0).len()], GRAIN, |index, sums, _| {
            // SAFETY: each task has its own piece.
            unsafe { learner.learn_part(index * GRAIN, sums) };
            sums.fill(0.0);
        });
    }

    pub fn values(&mut self) -> &[f32] {
        // SAFETY: `self` is borrowed mutably for as long as the result lives.
        unsafe { self.copies.part(0..self.stored.copy(0).len()) }
    }

    /// # Safety
    /// Nothing updates `range` while the result is in use.
    pub unsafe fn part(&self, range: Range<usize>) -> &[f32] {
        // SAFETY: passed on to the caller.
        unsafe { self.copies.part(range) }
    }

    /// How many copies of its values it has, and how far apart.
    pub fn copies(&self) -> (usize, usize) {
        (self.stored.copies, self.stored.stride())
    }

    /// What an update of `range` will read.
    pub fn ahead(&self, range: Range<usize>) -> Ahead {
        let (copies, stride) = (self.stored.copies, self.stored.stride());
        let first = if self.update.is_some() { 0 } else { copies - 1 };
        let start = self.copies.as_ptr().wrapping_add(first * stride + range.start);
        Ahead::strided(start, range.len(), copies - first, stride)
    }

    pub fn learn(&mut self, gradient: &[f32]) {
        // SAFETY: `self` is borrowed mutably.
        unsafe { self.learn_part(0, gradient) }
    }

    /// Learns the values from `offset` on.
    ///
    /// # Safety
    /// No other thread updates the same values at the same time.
    pub unsafe fn learn_part(&self, offset: usize, gradient: &[f32]) {
        let (update, stride) = (self.update, self.stored.stride());
        assert!(offset + gradient.len() <= stride);
        // SAFETY: the copies are a stride apart, and the caller has this part of each to itself.
        let copy =
            |n: usize| unsafe { self.copies.skip(n * stride + offset).part(0..gradient.len()) };
        self.isa.vectorise(
            #[inline(always)]
            || match update {
                None => add_to(copy(self.stored.copies - 1), gradient),
                Some(update) => update.apply(copy, gradient),
            },
        );
    }
}
