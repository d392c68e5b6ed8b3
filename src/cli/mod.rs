//! The command line: parses the arguments, and runs one command.
//!
//! | module | job |
//! |---|---|
//! | `serve`, `media` | the commands that run the daemon and the video cache |
//! | `get`, `put`, `invalidate`, `sync`, `stats` | the commands that call a running daemon |
//! | `hook` | the command that installs or removes the triggers in PostgreSQL or SQLite |
//! | `manuals` | the hidden command that writes man pages and shell completions |
//! | `service` | logging, the open-file limit and signals, for `serve` and `media` |
//! | `target` | the arguments that name a daemon and a key |
//! | `exit`, `redact` | exit codes, and error messages with passwords hidden |

mod exit;
mod get;
mod hook;
mod invalidate;
mod manuals;
mod media;
mod put;
mod redact;
mod rows;
mod serve;
mod service;
mod stats;
mod sync;
mod target;

use std::{env, process::ExitCode};

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

use self::{exit::Failure, redact::redact};

/// A shared-memory cache of query results for programme-guide backends.
#[derive(Parser)]
#[command(name = "epg-cache", version, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon
    Serve(Box<serve::Args>),
    /// Print a value's bytes, and nothing else
    Get(get::Args),
    /// Store a value from a file or standard input
    Put(put::Args),
    /// Drop entries; once this exits with 0, no reader gets them
    Invalidate(invalidate::Args),
    /// Wait until every change committed so far has reached the cache
    Sync(target::Target),
    /// Show memory and counts, in total and for each function
    Stats(stats::Args),
    /// Set up or remove the triggers by which PostgreSQL and SQLite report their changes
    Hook(hook::Args),
    /// Run the video cache: an HTTP proxy in front of a video server
    Media(Box<media::Args>),
    /// Write the man pages and the shell completions, for a package
    #[command(hide = true)]
    Manuals(manuals::Args),
}

pub fn main() -> ExitCode {
    let command = Cli::command().mut_subcommands(|subcommand| subcommand.mut_args(unset_if_empty));
    let Cli { command } = match command
        .try_get_matches()
        .and_then(|matches| Cli::from_arg_matches(&matches))
    {
        Ok(cli) => cli,
        Err(error) if !error.use_stderr() || redact(&error.to_string()) == error.to_string() => {
            error.exit()
        }
        Err(error) => return Failure::Input(error.to_string()).report(),
    };
    let result = match command {
        Command::Serve(args) => serve::run(*args),
        Command::Media(args) => media::run(*args),
        Command::Get(args) => get::run(args),
        Command::Put(args) => put::run(args),
        Command::Invalidate(args) => invalidate::run(args),
        Command::Hook(args) => hook::run(&args),
        Command::Manuals(args) => manuals::run(&args, Cli::command()),
        Command::Sync(target) => sync::run(&target),
        Command::Stats(args) => stats::run(&args),
    };
    let code = result.map_or_else(Failure::report, |()| ExitCode::SUCCESS);
    crate::log::flush();
    code
}

/// Treats an empty environment variable as unset. Docker Compose files and systemd units pass on an
/// unset variable as an empty one.
fn unset_if_empty(arg: Arg) -> Arg {
    let is_empty = arg.get_env().and_then(env::var_os).is_some_and(|value| value.is_empty());
    if is_empty { arg.env(None) } else { arg }
}
