//! `epg-cache hook`: installs or removes the triggers by which PostgreSQL and SQLite report
//! changes.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use epg_cache_feed::{Database, hook::Editor};

use super::Failure;
use crate::{
    config::{Options, Secret},
    server::StartError,
};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    /// Watch these tables too, or with no --table, the whole schema with its later tables
    Install,
    /// Stop watching these tables, or with no --table, remove everything
    Uninstall,
}

#[derive(clap::Args)]
pub struct Args {
    action: Action,
    /// The daemon's TOML file, for its database, ignored tables and [[table]]s; flags and variables
    /// win over it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The database, as a user who owns the tables
    #[arg(long, env = "EPG_CACHE_DATABASE", hide_env_values = true, value_name = "URL")]
    database: Option<Secret>,
    /// A file that holds its password, which may also be in EPG_CACHE_DATABASE_PASSWORD
    #[arg(long, env = "EPG_CACHE_DATABASE_PASSWORD_FILE", value_name = "FILE")]
    database_password_file: Option<PathBuf>,
    /// A table, written as in SQL; repeat it for more
    #[arg(long = "table", value_name = "TABLE")]
    tables: Vec<String>,
    /// For install: a table that gets no trigger, now or later. * and ? are wildcards; repeat it for more
    #[arg(long = "ignore-table", value_name = "TABLE", value_delimiter = ',')]
    ignore_tables: Vec<String>,
    /// Print the SQL, and change nothing
    #[arg(long)]
    print: bool,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    if matches!(args.action, Action::Uninstall) && !args.ignore_tables.is_empty() {
        let remedy = "to watch an ignored table again, run `hook install` without its pattern";
        return Err(Failure::Input(format!("uninstall takes no --ignore-table; {remedy}")));
    }
    let mut options = Options {
        database: args.database.clone(),
        database_password_file: args.database_password_file.clone(),
        ignore_tables: args.ignore_tables.clone(),
        ..Options::default()
    };
    if let Some(path) = &args.config {
        options = options.with_file(path)?;
    }
    let missing =
        || Failure::Input("name the database with --database URL, or in --config FILE".into());
    let database = options.database()?.ok_or_else(missing)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(StartError::from)?.block_on(edit(args, &database))
}

async fn edit(args: &Args, database: &Database) -> Result<(), Failure> {
    let Some(mut editor) = Editor::open(database).await? else {
        return Ok(writeln!(
            io::stderr(),
            "{database} needs no hook: `epg-cache serve --database` is enough"
        )?);
    };
    let plan = match args.action {
        Action::Install => editor.install(&args.tables).await?,
        Action::Uninstall => editor.uninstall(&args.tables).await?,
    };
    for warning in &plan.warnings {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    if args.print {
        return Ok(io::stdout().write_all(plan.sql.as_bytes())?);
    }
    editor.apply(&plan).await?;
    let watched = if plan.watched.is_empty() { "nothing".into() } else { plan.watched.join(", ") };
    writeln!(io::stdout(), "Watching {watched}.")?;
    if !plan.schemas.is_empty() {
        writeln!(io::stdout(), "New tables in {} will be watched too.", plan.schemas.join(", "))?;
    }
    if !plan.by_rows.is_empty() {
        writeln!(io::stdout(), "Reporting the changed rows of {}.", plan.by_rows.join(", "))?;
    }
    if !plan.ignored.is_empty() {
        writeln!(io::stdout(), "Ignoring {}.", plan.ignored.join(", "))?;
    }
    Ok(())
}
