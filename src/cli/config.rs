//! Lets every flag come from the environment or a configuration file.
//!
//! `--checkpoint-dir` is `PARTIME_CHECKPOINT_DIR`, and `checkpoint-dir` in the file. The command
//! line goes before the environment, and that before the file.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command, Id, Parser};
use toml::Value;

use crate::error::{Error, Result};
use crate::logs;
use crate::model::suggest;

/// The `overruled` flags take nothing from the environment.
fn with_sources(command: Command, overruled: &[Id]) -> Command {
    let from_environment =
        |arg: Arg| match arg.get_long().filter(|_| !overruled.contains(arg.get_id())) {
            Some(long) => {
                let variable = format!("PARTIME_{}", long.to_uppercase().replace('-', "_"));
                arg.env(variable).hide_env(true)
            }
            None => arg,
        };
    command.mut_args(from_environment).mut_subcommands(|inner| with_sources(inner, overruled))
}

/// Whether a flag that excludes `arg`, as `--token-file` does `--token`, came from one of the `sources`.
fn is_overruled(arg: &Arg, command: &Command, given: &ArgMatches, sources: &[ValueSource]) -> bool {
    let excludes = |a: &Arg, b: &Arg| command.get_arg_conflicts_with(a).contains(&b);
    let mut rivals =
        command.get_arguments().filter(|other| excludes(arg, other) || excludes(other, arg));
    rivals.any(|rival| {
        given.value_source(rival.get_id().as_str()).is_some_and(|it| sources.contains(&it))
    })
}

pub fn parse<A: Parser>() -> Result<A> {
    let config = Arg::new("config")
        .long("config")
        .value_name("FILE.toml")
        .value_parser(clap::value_parser!(PathBuf))
        .global(true)
        .help_heading("Options")
        .help("Take flags from this file. A flag such as --checkpoint-dir can also be set as PARTIME_CHECKPOINT_DIR");
    let log_format = Arg::new("log-format")
        .long("log-format")
        .value_name("FORMAT")
        .value_parser(logs::FORMATS)
        .global(true)
        .help_heading("Options")
        .help("How to write logs to standard error");
    let (command, mut overruled) = (A::command().args([config, log_format]), Vec::new());
    let mut words: Vec<OsString> = std::env::args_os().collect();
    let mut lenient = with_sources(command.clone(), &[]).ignore_errors(true);
    lenient.build();
    if let Ok(given) = lenient.clone().try_get_matches_from(&words) {
        let (mut used, mut given) = (&lenient, &given);
        while let Some((inner, matches)) = given
            .subcommand()
            .and_then(|(name, matches)| Some((used.find_subcommand(name)?, matches)))
        {
            (used, given) = (inner, matches);
        }
        let losers = used
            .get_arguments()
            .filter(|arg| is_overruled(arg, used, given, &[ValueSource::CommandLine]));
        overruled.extend(losers.map(|arg| arg.get_id().clone()));
        if let Ok(Some(path)) = given.try_get_one::<PathBuf>("config") {
            words.extend(flags_of_file(path, used, given)?);
        }
    }
    let matches = with_sources(command, &overruled).get_matches_from(words);
    matches.get_one("log-format").cloned().into_iter().for_each(logs::set_format);
    Ok(A::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
}

fn flags_of_file(path: &Path, command: &Command, given: &ArgMatches) -> Result<Vec<OsString>> {
    let table: toml::Table = crate::text_file::read(path)?
        .parse()
        .map_err(|e: toml::de::Error| Error::file(path, e.to_string().trim_end()))?;
    let mut words = Vec::new();
    for (key, value) in table {
        let long = key.replace('_', "-");
        let Some(arg) = command.get_arguments().find(|arg| arg.get_long() == Some(&long)) else {
            let known: Vec<&str> = command.get_arguments().filter_map(Arg::get_long).collect();
            return Err(Error::file(
                path,
                format!("{} has no flag {key:?}; {}", command.get_name(), suggest(&long, &known)),
            ));
        };
        let higher = [ValueSource::CommandLine, ValueSource::EnvVariable];
        if given.value_source(arg.get_id().as_str()).is_some_and(|source| higher.contains(&source))
            || is_overruled(arg, command, given, &higher)
        {
            continue;
        }
        let repeats = |items: &[Value]| {
            matches!(&long[..], "group" | "input" | "outputs" | "targets")
                || items.iter().any(Value::is_array)
        };
        let flag = |value: &Value| OsString::from(format!("--{long}={}", text(value)));
        match &value {
            Value::Boolean(set) => words.extend(set.then(|| format!("--{long}").into())),
            Value::Array(items) if repeats(items) => words.extend(items.iter().map(flag)),
            _ => words.push(flag(&value)),
        }
    }
    Ok(words)
}

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(","),
        _ => value.to_string(),
    }
}
