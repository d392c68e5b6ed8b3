//! Tells the operator when puts, key rules or `[[table]]` sections name something that does not fit
//! the database. Backends go on working in that case, only with fewer hits, so nobody would notice
//! otherwise.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use epg_cache_arena::{Clock, Moment, SystemClock};
use epg_cache_cache::{KeyRule, KeyRules, ResolveError};
use parking_lot::Mutex;

use crate::Catalog;

/// How long a refused put is shown among the warnings.
const REFUSED_PUT_WARNING_PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Mistakes {
    feed_name: String,
    rules: OnceLock<KeyRules>,
    /// Whether a put or a rule has named tables while that gained nothing.
    has_named_tables: AtomicBool,
    /// The error of the last put that was refused for what it named, and its time.
    last_refused_put: Mutex<Option<(String, Moment)>>,
}

impl Mistakes {
    pub fn new(feed_name: &str) -> Self {
        Self { feed_name: feed_name.into(), ..Self::default() }
    }

    /// Only the first call's rules are kept.
    pub fn register_rules(&self, rules: &KeyRules, catalog: Option<&Catalog>) {
        self.rules.get_or_init(|| rules.clone());
        let Some(catalog) = catalog else { return };
        rules.iter().for_each(|rule| self.note_named_tables(catalog, &rule.tables));
        if let Some(problem) = self.problem(catalog) {
            tracing::warn!("{}: {problem}", self.feed_name);
        }
    }

    /// Warns, once, if tables are named although that gains nothing.
    pub fn note_named_tables(&self, catalog: &Catalog, tables: &[String]) {
        if let Some(reason) = catalog.why_tables_are_unknown
            && !tables.is_empty()
            && catalog.compared.is_empty()
            && !self.has_named_tables.swap(true, Relaxed)
        {
            tracing::warn!("{}: {}", self.feed_name, names_have_no_effect(reason));
        }
    }

    pub fn note_refused_put(&self, error: &ResolveError) {
        *self.last_refused_put.lock() = Some((error.to_string(), SystemClock.now()));
    }

    /// Describes a `[[table]]` or a key rule that does not fit the database.
    pub fn problem(&self, catalog: &Catalog) -> Option<String> {
        let problem_of = |rule: &KeyRule| {
            let rows = rule.rows.as_ref().map(|rows| rows.with_values(&[])).unwrap_or_default();
            let (error, prefix) = (catalog.resolve(&rule.tables, &rows).err()?, rule.pattern());
            Some(format!("nothing is cached under the prefix {prefix:?}, since its rule's {error}"))
        };
        catalog.problem_with_rows().or_else(|| self.rules.get()?.iter().find_map(problem_of))
    }

    /// These include the catalog's own.
    pub fn warnings(&self, catalog: &Catalog) -> Vec<String> {
        let is_recent =
            |(_, time): &(_, Moment)| SystemClock.now().since(*time) < REFUSED_PUT_WARNING_PERIOD;
        let refused_put = self.last_refused_put.lock().clone().filter(is_recent);
        let of_put = refused_put.map(|(reason, _)| format!("a put was refused: {reason}"));
        let of_names =
            catalog.why_tables_are_unknown.filter(|_| self.has_named_tables.load(Relaxed));
        of_put
            .into_iter()
            .chain(catalog.warnings.clone())
            .chain(of_names.map(names_have_no_effect))
            .collect()
    }
}

fn names_have_no_effect(reason: &str) -> String {
    format!("the tables and rows that puts and rules name have no effect yet, because {reason}")
}
