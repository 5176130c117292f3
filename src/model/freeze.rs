//! Freezing layers by name.

use super::{Model, Op, suggest};
use crate::error::{Result, invalid};

impl Model {
    /// Freezes each layer whose name, or one of whose parameters' names, is `pattern` or starts
    /// with it and a dot. `*` stands for any text.
    pub fn freeze(&mut self, pattern: &str) -> Result<()> {
        let (inside, mut found) = (format!("{pattern}.*"), false);
        for layer in &mut self.layers {
            let usual = ["", ".weight", ".bias"].map(|suffix| format!("{}{suffix}", layer.name));
            let mut names = usual.iter().chain(&layer.parameter_names);
            if !names.any(|name| matches(pattern, name) || matches(&inside, name)) {
                continue;
            }
            (layer.frozen, found) = (true, true);
            // An ONNX file says for itself which statistics a batch norm takes.
            if let (Op::BatchNorm { batch_statistics, .. }, None) = (&mut layer.op, &self.source) {
                *batch_statistics = false;
            }
        }
        if !found {
            let names: Vec<&str> = self.layers.iter().map(|layer| &layer.name[..]).collect();
            invalid!(
                "there is no layer {pattern:?} to freeze (`partime layers` lists them); {}",
                suggest(pattern, &names)
            );
        }
        Ok(())
    }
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
        let heavy = model.layers.into_iter().filter(|layer| layer.frozen && layer.op.is_heavy());
        heavy.map(|layer| layer.name).collect()
    }

    #[test]
    fn names_prefixes_and_stars_choose_layers() {
        assert_eq!(frozen("conv1"), ["conv1"]);
        assert_eq!(frozen("fc.bias"), ["fc"]);
        assert_eq!(frozen("layer4.1"), ["layer4.1.conv1", "layer4.1.conv2"]);
        assert_eq!(frozen("layer*.0.down*").len(), 3);
        let message = Model::open("resnet18").unwrap().freeze("layer").unwrap_err().to_string();
        assert!(message.contains("no layer \"layer\""), "{message}");
    }
}
