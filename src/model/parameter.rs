//! The entries of a network's table of parameters, and how operators ask for them.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A convolution's `[out, in, height, width]` or a linear layer's `[out, in]`. Each device
    /// stores it in a layout of its own.
    Kernel,
    /// `[in, out]`. It starts as a kernel does, and is stored as it is.
    Matrix,
    /// Or any other weight that is stored as it is.
    Bias,
    Embedding {
        /// The row that starts at zero.
        padding: Option<usize>,
    },
    NormScale,
    NormShift,
    RunningMean,
    RunningVariance,
    /// Any other that forward passes keep. It starts at zero.
    Statistic,
    /// Two whole numbers below 2²⁴ that choose a layer's next random numbers. No state dict has them.
    RandomState,
}

impl Role {
    /// Whether only a forward pass may change it, and no optimizer.
    pub fn is_statistic(self) -> bool {
        matches!(
            self,
            Self::RunningMean | Self::RunningVariance | Self::Statistic | Self::RandomState
        )
    }
}

/// A parameter as an operator sees it.
pub struct Declaration {
    /// What follows the layer's name; empty if that is all.
    pub suffix: String,
    pub role: Role,
    /// Repeated to fill it. If empty, the layer's `init` decides.
    pub start: Vec<f32>,
    /// While the pipeline learns.
    pub moved_by_forward: bool,
}

impl Declaration {
    pub fn new(suffix: &str, role: Role) -> Self {
        Self { suffix: suffix.into(), role, start: Vec::new(), moved_by_forward: false }
    }

    /// Its name, unless it is shared or an ONNX file says otherwise.
    pub fn name_in(&self, layer: &str) -> String {
        if self.suffix.is_empty() { layer.into() } else { format!("{layer}.{}", self.suffix) }
    }
}

/// An entry of the state dict, in PyTorch's name and shape.
#[derive(Debug, Clone, PartialEq)]
pub struct Parameter {
    pub name: String,
    pub shape: Vec<usize>,
    pub role: Role,
    /// See [`Declaration::start`].
    pub start: Vec<f32>,
    pub frozen: bool,
    /// The layer of each use, in order.
    pub users: Vec<usize>,
    /// How many of the uses change it in a forward pass that learns.
    pub forward_moves: u64,
}

impl Parameter {
    /// With no use yet.
    pub fn new(name: &str, shape: &[usize], role: Role) -> Self {
        let (name, shape) = (name.into(), shape.to_vec());
        Self {
            name,
            shape,
            role,
            start: Vec::new(),
            frozen: false,
            users: Vec::new(),
            forward_moves: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    /// Of a [`Role::Kernel`]: its inputs and its taps. A depth counts among the inputs.
    pub fn kernel_sizes(&self) -> [usize; 2] {
        let (inputs, taps) = self.shape[1..].split_at(self.shape.len().max(4) - 3);
        [inputs, taps].map(|sizes| sizes.iter().product())
    }

    /// Whether an optimizer would update it, given a gradient.
    pub fn can_learn(&self) -> bool {
        !self.frozen && !self.role.is_statistic()
    }
}
