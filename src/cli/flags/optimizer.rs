//! A flag for each of the optimizer's options.

use clap::{Arg, ArgMatches, Command};

use super::not_negative;
use crate::model::Optimizer;

/// In the order of [`Optimizer::OPTIONS`].
pub struct OptionFlags(Vec<Option<f64>>);

impl OptionFlags {
    pub fn gives(&self, name: &str) -> bool {
        Optimizer::OPTIONS.iter().zip(&self.0).any(|(it, value)| it.name == name && value.is_some())
    }

    pub fn apply(&self, mut optimizer: Optimizer) -> Optimizer {
        for (option, value) in Optimizer::OPTIONS.iter().zip(&self.0) {
            let field = (option.field)(&mut optimizer);
            *field = value.unwrap_or(*field);
        }
        optimizer
    }
}

impl clap::Args for OptionFlags {
    fn augment_args(command: Command) -> Command {
        command.args(Optimizer::OPTIONS.iter().map(|option| {
            let flag = Arg::new(option.flag).long(option.flag).help(option.help).value_name("X");
            flag.value_parser(not_negative).allow_negative_numbers(true)
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for OptionFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(
            Optimizer::OPTIONS.iter().map(|option| matches.get_one(option.flag).copied()).collect(),
        ))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| *self = flags)
    }
}
