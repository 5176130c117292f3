//! One step of SGD, Adam or AdamW, applied to each piece of a gradient as soon as it is known.

use std::ops::Range;

use super::gemm::Ahead;
use super::parameters::Stored;
use super::simd::Isa;
use super::sums::add_to;
use super::team::{GRAIN, Shared, Team};
use crate::model::{Formula, Optimizer};

/// The numbers that all parameters share in one step.
#[derive(Debug, Clone, Copy)]
pub struct Update {
    formula: Formula,
    rate: f32,
    /// The share of the weight that is added to the gradient.
    decay: f32,
    /// What AdamW multiplies the weight by.
    shrink: f32,
    momentum: f32,
    beta2: f32,
    /// `1 - momentum` and `1 - beta2`, rounded after the subtraction.
    blend: [f32; 2],
    /// Corrects the bias of the second moment's root.
    unbias: f32,
    epsilon: f32,
}

impl Update {
    /// `step` counts from 1.
    pub fn new(optimizer: &Optimizer, step: u64) -> Self {
        let Optimizer { learning_rate, momentum, beta2, epsilon, .. } = *optimizer;
        let (formula, [decay, decoupled]) = (optimizer.formula(), optimizer.decays());
        let correction = |beta: f64| match formula {
            Formula::Sgd | Formula::SgdWithMomentum => 1.0,
            Formula::Adam => 1.0 - beta.powf(step as f64),
        };
        Self {
            formula,
            rate: (learning_rate / correction(momentum)) as f32,
            decay: decay as f32,
            shrink: (1.0 - learning_rate * decoupled) as f32,
            momentum: momentum as f32,
            beta2: beta2 as f32,
            blend: [(1.0 - momentum) as f32, (1.0 - beta2) as f32],
            unbias: correction(beta2).sqrt().recip() as f32,
            epsilon: epsilon as f32,
        }
    }

    #[inline(always)]
    fn sgd(self, weights: &mut [f32], gradient: &[f32]) {
        for (w, &g) in weights.iter_mut().zip(gradient) {
            *w -= self.rate * (g + self.decay * *w);
        }
    }

    #[inline(always)]
    fn sgd_with_momentum(self, weights: &mut [f32], velocity: &mut [f32], gradient: &[f32]) {
        for ((w, v), &g) in weights.iter_mut().zip(velocity).zip(gradient) {
            *v = self.momentum * *v + (g + self.decay * *w);
            *w -= self.rate * *v;
        }
    }

    #[inline(always)]
    fn adam(self, weights: &mut [f32], first: &mut [f32], second: &mut [f32], gradient: &[f32]) {
        for (((w, m), v), &g) in weights.iter_mut().zip(first).zip(second).zip(gradient) {
            let g = g + self.decay * *w;
            *m += self.blend[0] * (g - *m);
            *v = self.beta2 * *v + self.blend[1] * g * g;
            *w = *w * self.shrink - self.rate * *m / (v.sqrt() * self.unbias + self.epsilon);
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
                Some(update) => match update.formula {
                    Formula::Sgd => update.sgd(copy(0), gradient),
                    Formula::SgdWithMomentum => {
                        update.sgd_with_momentum(copy(0), copy(1), gradient)
                    }
                    Formula::Adam => update.adam(copy(0), copy(1), copy(2), gradient),
                },
            },
        );
    }
}
