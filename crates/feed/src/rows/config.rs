//! The `[[table]]` sections of the config file, which say by which columns rows may be named, and
//! which tables are compared.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    FeedError,
    names::{Dialect, TableName},
};

/// Each changed row is reported with its value in every scope column.
pub const MAX_SCOPE_COLUMNS: usize = 4;
const MAX_TABLES: usize = 256;
const MAX_NAME_BYTES: usize = 255;
const MAX_TIME_STEP: Duration = Duration::from_secs(366 * 24 * 3600);

/// One section, with its names as they were written. The fields mean what its keys do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TableConfig {
    pub name: String,
    pub scope_columns: Vec<String>,
    pub time_columns: Vec<String>,
    pub time_step: Duration,
    /// How many seconds ahead of UTC a time without a zone is, if that is known.
    pub utc_offset: Option<i32>,
    pub compare: bool,
    pub compare_skips: Vec<String>,
}

/// The columns that a hook reports for each changed row, as the database spells them. Hooks store
/// this, so every later version must be able to read it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HookColumns {
    pub scope: Vec<String>,
    pub time: Vec<String>,
}

impl TableConfig {
    fn lets_rows_be_named(&self) -> bool {
        !self.scope_columns.is_empty() || !self.time_columns.is_empty()
    }

    fn check(&self, dialect: Dialect) -> Result<(), String> {
        let columns = || self.scope_columns.iter().chain(&self.time_columns);
        let is_invalid =
            |name: &&String| name.len() > MAX_NAME_BYTES || dialect.column(name).is_none();
        let has_repeats = |names: &[String]| {
            let names = Vec::from_iter(names.iter().map(|name| dialect.column(name)));
            (1..names.len()).any(|index| names[..index].contains(&names[index]))
        };
        let is_needed = |skipped: &&String| {
            columns().any(|name| dialect.column(name) == dialect.column(skipped))
        };
        let is_whole_minutes = self.time_step.as_nanos().is_multiple_of(60_000_000_000);
        Err(if self.name.len() > MAX_NAME_BYTES || dialect.parse(&self.name).is_none() {
            "that is not a table's name; quote it as in SQL".into()
        } else if let Some(name) = columns().chain(&self.compare_skips).find(is_invalid) {
            format!("{name:?} is not a column's name; quote it as in SQL")
        } else if !self.compare && !self.compare_skips.is_empty() {
            "compare-skips needs compare = true".into()
        } else if !self.compare && !self.lets_rows_be_named() {
            "it needs scope-columns, time-columns or compare = true".into()
        } else if let Some(name) = self.compare_skips.iter().find(is_needed) {
            format!("entries select rows by {name:?}, so compare-skips cannot leave it out")
        } else if self.scope_columns.len() > MAX_SCOPE_COLUMNS {
            format!("it has more than {MAX_SCOPE_COLUMNS} scope-columns")
        } else if self.time_columns.len() > 2 {
            "time-columns takes one column, or a start and a stop".into()
        } else if has_repeats(&self.scope_columns) || has_repeats(&self.time_columns) {
            "it lists a column twice".into()
        } else if self.time_step.is_zero() || !is_whole_minutes || self.time_step > MAX_TIME_STEP {
            "time-step must be a whole number of minutes, from 1m to a year".into()
        } else {
            return Ok(());
        })
    }
}

/// All the sections, checked as far as that is possible without a database.
#[derive(Debug, Clone)]
pub struct TableConfigs {
    dialect: Dialect,
    /// Each comes with its parsed schema and name. Those that have a schema come first.
    listed: Vec<((Option<String>, String), TableConfig)>,
}

impl Default for TableConfigs {
    fn default() -> Self {
        Self { dialect: Dialect::Sqlite, listed: Vec::new() }
    }
}

impl TableConfigs {
    /// For a daemon with no database. Names may then be quoted in any way, and their case is
    /// ignored.
    pub fn without_database(configs: &[TableConfig]) -> Result<Self, FeedError> {
        if let Some(TableConfig { name, .. }) = configs.iter().find(|config| config.compare) {
            let problem = format!("the [[table]] {name:?}: compare needs --database URL");
            return Err(FeedError::Config(problem));
        }
        Self::new(configs, Self::default().dialect)
    }

    pub(crate) fn new(configs: &[TableConfig], dialect: Dialect) -> Result<Self, FeedError> {
        if configs.len() > MAX_TABLES {
            let count = configs.len();
            let problem = format!("there are {count} [[table]]s, and the limit is {MAX_TABLES}");
            return Err(FeedError::Config(problem));
        }
        let mut listed = Vec::new();
        for config in configs {
            let name = dialect.parse(&config.name).unwrap_or_default();
            let is_repeated = listed.iter().any(|(earlier, _)| *earlier == name);
            let checked =
                if is_repeated { Err("there are two".into()) } else { config.check(dialect) };
            let describe = |problem| format!("the [[table]] {:?}: {problem}", config.name);
            checked.map_err(describe).map_err(FeedError::Config)?;
            listed.push((name, config.clone()));
        }
        listed.sort_by_key(|((schema, _), _)| schema.is_none());
        Ok(Self { dialect, listed })
    }

    /// The sections of the tables whose rows may be named.
    pub fn iter(&self) -> impl Iterator<Item = &TableConfig> {
        self.listed.iter().map(|(_, config)| config).filter(|config| config.lets_rows_be_named())
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// The section for a table of the database. One without a schema applies in every schema.
    pub(crate) fn section_of(&self, table: &TableName) -> Option<&TableConfig> {
        let table = self.dialect.table(&table.schema, &table.name);
        self.find(Some(&table.schema), &table.name)
    }

    /// The same, if it lets rows be named.
    pub(crate) fn with_rows_of(&self, table: &TableName) -> Option<&TableConfig> {
        self.section_of(table).filter(|config| config.lets_rows_be_named())
    }

    /// Warns of each section that applies to none of these watched tables, and so may be misspelt.
    pub(crate) fn warn_of_unused<'a>(
        &self,
        watched: impl Iterator<Item = &'a TableName>,
    ) -> Vec<String> {
        let used = Vec::from_iter(watched.filter_map(|table| self.section_of(table)));
        let all = self.listed.iter().map(|(_, config)| config);
        let unused = all.filter(|config| !used.contains(config));
        let warning = |config: &TableConfig| {
            format!("the [[table]] {:?} matches no watched table at present", config.name)
        };
        unused.map(warning).collect()
    }

    /// The section for a table's name as a client or a rule writes it, if it lets rows be named.
    pub fn of_name(&self, text: &str) -> Option<&TableConfig> {
        let (schema, name) = self.dialect.parse(text)?;
        self.find(schema.as_deref(), &name).filter(|config| config.lets_rows_be_named())
    }

    /// Whether a table has a section that lists this scope column.
    pub fn has_scope_column(&self, table: &str, column: &str) -> bool {
        let is_same = |listed: &String| self.dialect.column(listed) == self.dialect.column(column);
        self.of_name(table).is_some_and(|config| config.scope_columns.iter().any(is_same))
    }

    fn find(&self, schema: Option<&str>, name: &str) -> Option<&TableConfig> {
        let matches = |(own_schema, own_name): &(Option<String>, String)| {
            own_name == name
                && own_schema.as_deref().zip(schema).is_none_or(|(own, other)| own == other)
        };
        self.listed.iter().find(|(parsed, _)| matches(parsed)).map(|(_, config)| config)
    }
}
