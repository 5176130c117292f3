//! A running mean of the values that exist.

#[derive(Debug, Clone, Copy, Default)]
pub struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    pub fn add(&mut self, value: Option<f32>) {
        if let Some(value) = value {
            (self.sum, self.count) = (self.sum + f64::from(value), self.count + 1);
        }
    }

    pub fn get(&self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}
