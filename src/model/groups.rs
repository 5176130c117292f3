//! Parameter groups: parameters that have their own values for some of the optimizer's options.
//!
//! Groups are numbered from 1, and the other parameters are group 0. While running, the option
//! `momentum` of group 2 is called `2.momentum`.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Model, Optimizer, suggest};
use crate::error::{Error, Result, invalid};

const MAX_GROUPS: usize = 1024;
const OPTIONS: usize = Optimizer::OPTIONS.len();

/// By their place among [`Optimizer::OPTIONS`].
type Options = BTreeMap<usize, f64>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ParameterGroup {
    members: BTreeSet<String>,
    options: BTreeMap<String, f64>,
}

fn group_option(name: &str) -> Result<usize> {
    let by_flag = Optimizer::OPTIONS.iter().position(|option| option.flag == name);
    let index = by_flag.map_or_else(|| Optimizer::option_index(name), Ok)?;
    if Optimizer::OPTIONS[index].name == "clip_grad_norm" {
        invalid!("gradients are clipped over a whole stage, so a group cannot set {name}");
    }
    Ok(index)
}

impl Model {
    /// `patterns` are as for [`freeze_only`](Self::freeze_only), and the `options` go by their names
    /// or their flags. A parameter belongs to the last group that names it.
    pub fn add_group(&mut self, patterns: &[&str], options: &[(&str, f64)]) -> Result<()> {
        if self.groups.len() == MAX_GROUPS {
            invalid!("there can be at most {MAX_GROUPS} parameter groups");
        }
        let mut members = BTreeSet::new();
        for pattern in patterns {
            let named = self.parameters_named(pattern);
            if named.is_empty() {
                let all = self.layers.iter().flat_map(|layer| &layer.parameters);
                let known = suggest(pattern, &all.map(String::as_str).collect::<Vec<_>>());
                invalid!("there is no parameter {pattern:?} for a group; {known}");
            }
            members.extend(named);
        }
        let option = |&(name, value): &(&str, f64)| {
            Ok((Optimizer::OPTIONS[group_option(name)?].name.into(), value))
        };
        let options = options.iter().map(option).collect::<Result<_>>()?;
        self.groups.push(ParameterGroup { members, options });
        Ok(())
    }

    pub fn group_of(&self, parameter: &str) -> usize {
        let last = self.groups.iter().rposition(|group| group.members.contains(parameter));
        last.map_or(0, |index| index + 1)
    }
}

/// The groups' own options as they are now.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Groups {
    options: Vec<Options>,
    /// The optimizer's rate at the start. When a rollback or a user changes that, the groups' own
    /// rates change in proportion.
    first_rate: f64,
}

impl Groups {
    pub fn new(model: &Model, optimizer: &Optimizer) -> Self {
        let index = |(name, &value): (&String, &f64)| Some((group_option(name).ok()?, value));
        let options = model.groups.iter().map(|own| own.options.iter().filter_map(index).collect());
        Self { options: options.collect(), first_rate: optimizer.learning_rate }
    }

    /// With group 0.
    pub fn count(&self) -> usize {
        1 + self.options.len()
    }

    /// The optimizer as each group sees it, from group 0. All use the formula of the first.
    pub fn optimizers(&self, common: &Optimizer) -> impl Iterator<Item = Optimizer> {
        let scale =
            if self.first_rate > 0.0 { common.learning_rate / self.first_rate } else { 1.0 };
        let own = move |options: &Options| {
            let mut own = *common;
            for (&index, &value) in options {
                let option = &Optimizer::OPTIONS[index];
                *(option.field)(&mut own) = if option.flag == "lr" { scale * value } else { value };
            }
            own
        };
        std::iter::once(*common).chain(self.options.iter().map(own))
    }

    /// Each own option's name and value.
    pub fn options(&self) -> impl Iterator<Item = (String, f64)> {
        self.options.iter().zip(1..).flat_map(|(options, group): (_, usize)| {
            let name = move |index: usize| format!("{group}.{}", Optimizer::OPTIONS[index].name);
            options.iter().map(move |(&index, &value)| (name(index), value))
        })
    }

    /// The number by which a marker names an option of the optimizer, or of a group.
    pub fn option_number(name: &str) -> Result<usize> {
        let Some((group, option)) = name.split_once('.') else {
            return Optimizer::option_index(name);
        };
        let is_group =
            |number: &usize| (1..=MAX_GROUPS).contains(number) && number.to_string() == group;
        match group.parse().ok().filter(is_group) {
            Some(group) => {
                Ok(group * OPTIONS + Optimizer::option_index(option).and(group_option(option))?)
            }
            None => invalid!("there is no parameter group {group:?}; they are numbered from 1"),
        }
    }

    pub fn set(&mut self, common: &mut Optimizer, number: usize, value: f64) -> Result<()> {
        let (group, index, count) = (number / OPTIONS, number % OPTIONS, self.options.len());
        match group.checked_sub(1).map(|place| self.options.get_mut(place)) {
            None => *(Optimizer::OPTIONS[index].field)(common) = value,
            Some(Some(options)) => drop(options.insert(index, value)),
            Some(None) => invalid!("there is no parameter group {group}, but only {count}"),
        }
        Ok(())
    }

    /// With other values for some options, as far as a running pipeline can take them.
    pub fn changed(
        mut self,
        common: Optimizer,
        options: &BTreeMap<String, f64>,
    ) -> Result<(Optimizer, Self)> {
        let mut changed = common;
        for (name, &value) in options {
            self.set(&mut changed, Self::option_number(name)?, value)?;
        }
        common.check_change(&changed).and_then(|()| self.check(&changed))?;
        Ok((changed, self))
    }

    pub fn check(&self, common: &Optimizer) -> Result<()> {
        for (group, own) in self.optimizers(common).enumerate().skip(1) {
            let failed = |problem| Error::Invalid(format!("in parameter group {group}, {problem}"));
            own.check().map_err(|error| failed(error.to_string()))?;
            // A formula with momentum serves for none too.
            let differs = |&delay: &usize| own.formula(delay) != common.formula(delay);
            if own.momentum > 0.0 && [0, 1].iter().any(differs) {
                let remedy = "the momentum needs a --momentum above 0, and on the same side of 1";
                return Err(failed(remedy.into()));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::OptimizerKind;

    #[test]
    fn groups_follow_the_optimizer_but_for_their_own_options() {
        let mut model = Model::open("resnet18").unwrap();
        model.add_group(&["layer4", "fc"], &[("lr", 0.5)]).unwrap();
        model.add_group(&["*.bias"], &[("weight-decay", 0.0)]).unwrap();
        let names = ["conv1.weight", "layer4.0.bn1.weight", "fc.weight", "fc.bias"];
        assert_eq!(names.map(|name| model.group_of(name)), [0, 1, 1, 2]);

        let sgd = Optimizer::new(OptimizerKind::Sgd);
        let sgd = Optimizer { learning_rate: 0.25, weight_decay: 2.0, ..sgd };
        let changed = |name: &str, value| -> Result<Vec<_>> {
            let options = [(name.into(), value)].into();
            let (common, groups) = Groups::new(&model, &sgd).changed(sgd, &options)?;
            Ok(groups.optimizers(&common).map(|it| [it.learning_rate, it.weight_decay]).collect())
        };
        assert_eq!(changed("learning_rate", 0.5).unwrap(), [[0.5, 2.0], [1.0, 2.0], [0.5, 0.0]]);
        assert_eq!(changed("2.learning_rate", 3.0).unwrap(), [[0.25, 2.0], [0.5, 2.0], [3.0, 0.0]]);
        for (name, value, words) in [
            ("3.momentum", 0.0, "no parameter group 3"),
            ("0.momentum", 0.0, "numbered from 1"),
            ("1.momentum", 0.9, "a --momentum above 0"),
            ("1.clip_grad_norm", 1.0, "whole stage"),
            ("2.epsilon", f64::NAN, "in parameter group 2"),
        ] {
            let message = changed(name, value).unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
        let message = model.add_group(&["fc.weigth"], &[]).unwrap_err().to_string();
        assert!(message.contains("did you mean \"fc.weight\""), "{message}");
    }
}
