//! Freezing parameters by name.

use super::{Layer, Model, suggest};
use crate::error::{Result, invalid};
use crate::ops::Op;

impl Model {
    /// Freezes each layer whose name, or one of whose parameters' names, is `pattern` or starts
    /// with it and a dot. `*` stands for any text.
    pub fn freeze(&mut self, pattern: &str) -> Result<()> {
        self.freeze_matching(pattern, true)
    }

    /// Leaves the other parameters of a matching parameter's layer as they are.
    pub fn freeze_only(&mut self, pattern: &str) -> Result<()> {
        self.freeze_matching(pattern, false)
    }

    /// Those that [`freeze_only`](Self::freeze_only) would freeze.
    pub(super) fn parameters_named(&self, pattern: &str) -> Vec<String> {
        let named = |layer| split_by_name(layer, pattern).into_iter().take(1).flatten().cloned();
        self.layers.iter().flat_map(named).collect()
    }

    fn freeze_matching(&mut self, pattern: &str, whole_layers: bool) -> Result<()> {
        let fits = |name: &str| fits(pattern, name);
        let (mut found, mut besides) = (false, None);
        for layer in &self.layers {
            let [named, others] = split_by_name(layer, pattern);
            let usual = ["", ".weight", ".bias"].map(|suffix| format!("{}{suffix}", layer.name));
            let is_whole = whole_layers && (!named.is_empty() || usual.iter().any(|n| fits(n)));
            found |= is_whole || !named.is_empty();
            self.frozen.extend(named.into_iter().cloned());
            if is_whole {
                besides = besides.or(others.first().copied());
                self.frozen.extend(others.into_iter().cloned());
            }
        }
        if let Some(name) = besides {
            tracing::warn!(
                "freezing {pattern:?} freezes whole layers, and so {name:?} too; --freeze-only takes single parameters"
            );
        }
        if !found {
            let names: Vec<&str> = self.layers.iter().map(|layer| &layer.name[..]).collect();
            invalid!(
                "there is no layer {pattern:?} to freeze (`partime layers` lists them); {}",
                suggest(pattern, &names)
            );
        }
        // An ONNX file says for itself which statistics a batch norm takes.
        if self.source.is_none() {
            self.stop_frozen_batch_norms();
        }
        Ok(())
    }

    /// Nothing learns, and batch norms take their running statistics.
    pub fn freeze_all(&mut self) {
        self.frozen.extend(self.layers.iter().flat_map(|layer| layer.parameters.clone()));
        self.stop_frozen_batch_norms();
    }

    /// Those whose weight and bias are both frozen keep their statistics too.
    pub(super) fn stop_frozen_batch_norms(&mut self) {
        for layer in &mut self.layers {
            if let Op::BatchNorm(norm) = &mut layer.op {
                norm.batch_statistics &=
                    !layer.parameters[..2].iter().all(|name| self.frozen.contains(name));
            }
        }
    }
}

/// The layer's parameters that the pattern names, and its others.
fn split_by_name<'a>(layer: &'a Layer, pattern: &str) -> [Vec<&'a String>; 2] {
    let mut parts = [Vec::new(), Vec::new()];
    for (name, declared) in layer.parameters.iter().zip(layer.op.parameters()) {
        let names = [&layer.name, name, &declared.name_in(&layer.name)];
        parts[usize::from(!names.iter().any(|name| fits(pattern, name)))].push(name);
    }
    parts
}

fn fits(pattern: &str, name: &str) -> bool {
    matches(pattern, name) || matches(&format!("{pattern}.*"), name)
}

fn matches(pattern: &str, name: &str) -> bool {
    let mut parts = pattern.split('*');
    let rest = parts.next().and_then(|first| name.strip_prefix(first));
    match (rest, parts.next_back()) {
        (None, _) => false,
        (Some(rest), None) => rest.is_empty(),
        (Some(rest), Some(last)) => parts
            .try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))
            .is_some_and(|rest| rest.ends_with(last)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frozen(pattern: &str) -> Vec<String> {
        let mut model = Model::open("resnet18").unwrap();
        model.freeze(pattern).unwrap();
        model.frozen.into_iter().filter(|name| !name.contains("bn")).collect()
    }

    #[test]
    fn names_prefixes_and_stars_choose_parameters() {
        assert_eq!(frozen("conv1"), ["conv1.weight"]);
        assert_eq!(frozen("fc"), ["fc.bias", "fc.weight"]);
        assert_eq!(frozen("fc.bias"), ["fc.bias", "fc.weight"]);
        let mut model = Model::open("resnet18").unwrap();
        model.freeze_only("fc.bias").unwrap();
        assert_eq!(Vec::from_iter(model.frozen), ["fc.bias"]);
        assert_eq!(frozen("layer4.1"), ["layer4.1.conv1.weight", "layer4.1.conv2.weight"]);
        assert_eq!(frozen("layer*.0.down*.0").len(), 3);
        let message = Model::open("resnet18").unwrap().freeze("layer").unwrap_err().to_string();
        assert!(message.contains("no layer \"layer\""), "{message}");
    }
}
