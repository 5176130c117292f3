//! The optimizer's flags: one for each of its options, its variants, and parameter groups.

use clap::{Arg, ArgMatches, Command};

use super::not_negative;
use crate::error::Result;
use crate::model::{Model, Optimizer, Variant};

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct VariantFlags {
    /// Give SGD Nesterov's momentum
    #[arg(long)]
    nesterov: bool,
    /// Let Adam divide by the largest second moment so far
    #[arg(long)]
    amsgrad: bool,
    /// Let RMSprop divide by the gradient's deviation from its mean
    #[arg(long)]
    centered: bool,
}

impl VariantFlags {
    pub fn variant(&self) -> Option<Variant> {
        let nesterov = self.nesterov.then_some(Variant::Nesterov);
        nesterov
            .or(self.amsgrad.then_some(Variant::AmsGrad))
            .or(self.centered.then_some(Variant::Centered))
    }
}

/// As in `fc,*.bias:lr=0.01,weight-decay=0`.
#[derive(Clone)]
pub struct GroupFlag {
    patterns: String,
    options: Vec<(String, f64)>,
}

impl std::str::FromStr for GroupFlag {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let form = "give names, a colon and options, as in fc,*.bias:lr=0.01,weight-decay=0";
        let (patterns, options) = text.rsplit_once(':').ok_or(form)?;
        let option = |text: &str| {
            let (name, value) = text.split_once('=').ok_or(form)?;
            Ok((name.trim().into(), not_negative(value.trim())?))
        };
        let options = options.split(',').map(option).collect::<Result<_, String>>()?;
        Ok(Self { patterns: patterns.into(), options })
    }
}

impl GroupFlag {
    pub fn add_to(&self, model: &mut Model) -> Result<()> {
        let patterns: Vec<_> = self.patterns.split_terminator(',').map(str::trim).collect();
        let options: Vec<_> =
            self.options.iter().map(|(name, value)| (&name[..], *value)).collect();
        model.add_group(&patterns, &options)
    }
}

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
