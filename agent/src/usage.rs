//! Reads a command line, and keeps the secrets that a user typed out of errors and help.

use std::env;
use std::io::{self, Write};

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Command, Parser};
use qualm_common::secrets::{MASK, redact};

/// No error cuts a value that it quotes shorter than this.
const SHORTEST_QUOTE: usize = 20;

/// Does what [`Parser::parse`] does, but shows no value that may hold a secret.
pub fn parse<P: Parser>() -> P {
    let mut command = hide_secret_variables(P::command());
    let parsed = command
        .try_get_matches_from_mut(env::args_os())
        .and_then(|mut matches| P::from_arg_matches_mut(&mut matches));
    parsed.unwrap_or_else(|error| exit(error.with_cmd(&command)))
}

/// The help shows the present value of each flag's variable.
fn hide_secret_variables(command: Command) -> Command {
    let command = command.mut_args(|arg| match arg.get_env().and_then(env::var_os) {
        Some(value) if may_hold_secret(&value.to_string_lossy()) => arg.hide_env_values(true),
        _ => arg,
    });
    command.mut_subcommands(hide_secret_variables)
}

fn exit(mut error: clap::Error) -> ! {
    let context = match error.kind() {
        ErrorKind::UnknownArgument => ContextKind::InvalidArg,
        ErrorKind::InvalidSubcommand => ContextKind::InvalidSubcommand,
        _ => ContextKind::InvalidValue,
    };
    let Some(ContextValue::String(value)) = error.get(context).cloned() else {
        error.exit()
    };
    // The shell splits a check's command that lacks its quotes, so any stray word may be a password.
    let may_be_of_a_command = context == ContextKind::InvalidArg
        && !value.starts_with("--")
        && env::args_os().any(|word| word.to_string_lossy().contains("exec:"));
    if !may_hold_secret(&value) && !may_be_of_a_command {
        error.exit()
    }
    error.insert(context, ContextValue::String(masked(&value)));
    error.remove(ContextKind::Suggested);
    let mut message = error.render().to_string();
    // The cause may quote the value, or one item if it took the value for a list.
    for quoted in [value.as_str()].into_iter().chain(value.split(',')) {
        if may_hold_secret(quoted) {
            message = withhold(&message, quoted);
        }
    }
    // With standard error gone there is nobody left to tell.
    let _ = io::stderr().write_all(redact_addresses(&message).as_bytes());
    std::process::exit(error.exit_code())
}

/// Whether a flag's value has the form of an address or a command, or holds a known kind of secret.
pub fn may_hold_secret(value: &str) -> bool {
    value.contains(['/', '@', '?'])
        || value.contains("exec:")
        || (value.contains('=') && value.contains(char::is_whitespace))
        || redact(value) != value
}

/// Keeps the name of a `NAME=CHECK`, which says which of several flags is meant.
fn masked(value: &str) -> String {
    match value.split_once('=') {
        Some((name, check)) if check.contains(':') && !name.contains([':', '/', '@', '?']) => {
            format!("{name}={MASK}")
        }
        _ => MASK.to_owned(),
    }
}

/// Masks each place where the message quotes the value, whole or cut short.
pub fn withhold(message: &str, value: &str) -> String {
    let value = value.trim();
    let start = &value[..value.floor_char_boundary(SHORTEST_QUOTE)];
    let (mut kept, mut rest) = (String::new(), message);
    while let Some(at) = rest.find(start).filter(|_| !start.is_empty()) {
        let pairs = rest[at..].chars().zip(value.chars());
        let quoted = pairs.take_while(|(shown, typed)| shown == typed);
        let length: usize = quoted.map(|(shown, _)| shown.len_utf8()).sum();
        kept += &rest[..at];
        kept += MASK;
        rest = &rest[at + length..];
    }
    kept + rest
}

/// Removes credentials from the addresses in one of qualm's own errors. The rest is left alone,
/// since a file named `operator.token` and the words after it are no secret.
pub fn redact_addresses(message: &str) -> String {
    let words = message.split_inclusive(char::is_whitespace);
    words
        .map(|word| {
            if word.contains("://") || word.contains('@') {
                redact(word)
            } else {
                word.into()
            }
        })
        .collect()
}
