//! Finds out from the hook's tables what has changed since the last look.
//!
//! A table whose token differs has changed. The log says in which rows, provided that it still has
//! the very row that was its last at the previous look. Otherwise it has overflowed or the file has
//! been replaced, and the changed tables count as changed in every row.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, Hasher},
    io,
};

use foldhash::quality::FixedState;

use super::{
    btree::{self, PageSource, Value},
    coverage::Coverage,
    files::State,
    pages::Pages,
};
use crate::{
    Catalog,
    changes::{Extent, TableSet},
    rows::{Cell, ChangedRows},
};

const SCHEMA_ROOT_PAGE: u32 = 1;
/// Where the database's header has its count of changes to the schema, and its text encoding.
const SCHEMA_COOKIE: std::ops::Range<usize> = 40..44;
const ENCODING_OFFSET: usize = 59;

/// Differs for another file, and after any change to the schema. The cookie alone would not do,
/// since it can repeat in a file that is overwritten.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SchemaVersion {
    file: (u64, u64),
    hash: u64,
    encoding: u8,
}

impl SchemaVersion {
    pub fn read(state: &State, pages: &Pages<'_>) -> io::Result<Self> {
        let (header, mut hasher) =
            (pages.page(SCHEMA_ROOT_PAGE)?, FixedState::default().build_hasher());
        hasher.write(&header[SCHEMA_COOKIE]);
        btree::scan(pages, SCHEMA_ROOT_PAGE, i64::MIN, |_, record| hasher.write(record))?;
        Ok(Self {
            file: state.identity(),
            hash: hasher.finish(),
            encoding: header[ENCODING_OFFSET],
        })
    }

    fn cell(&self, value: Value<'_>) -> Cell {
        let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
            String::from_utf16(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit))).ok()
        };
        let text = match (value, self.encoding) {
            (Value::Null, _) => return Cell::Null,
            (Value::Integer(number), _) => Some(number.to_string()),
            (Value::Real(number), _) => Some(number.to_string()),
            (Value::Text(bytes), 2) => utf16(bytes, u16::from_le_bytes),
            (Value::Text(bytes), 3) => utf16(bytes, u16::from_be_bytes),
            (Value::Text(bytes), _) => String::from_utf8(bytes.into()).ok(),
            (Value::Blob(_), _) => None,
        };
        text.map_or(Cell::Unknown, Cell::Text)
    }
}

/// The record that holds each table's token, by the table's id.
type Tokens = BTreeMap<i64, Vec<u8>>;
/// The id and the record of a row in the log.
type LogRow = (i64, Vec<u8>);

pub enum Look {
    Changed(TableSet),
    /// A writer has disturbed the read. At most these tables had changed before it began, and the
    /// reader's position stays where it was.
    Disturbed(TableSet),
    /// The schema has changed, or a token has been deleted.
    CoverageChanged,
}

pub struct HookReader {
    pub coverage: Coverage,
    schema: SchemaVersion,
    tokens: Tokens,
    last_logged: Option<LogRow>,
}

impl HookReader {
    /// Starts from the present state. Returns `None` if the schema no longer has this version, or a
    /// writer has disturbed the read.
    pub fn start(
        state: &State,
        schema: SchemaVersion,
        coverage: Coverage,
    ) -> io::Result<Option<Self>> {
        let pages = Pages::open(state)?;
        let mut reader = Self { coverage, schema, tokens: Tokens::new(), last_logged: None };
        reader.tokens = reader.read_tokens(&pages)?;
        reader.last_logged = reader.read_log(&pages, |_, _| {})?.0;
        Ok((SchemaVersion::read(state, &pages)? == schema && pages.are_consistent()?)
            .then_some(reader))
    }

    /// An error means that any table may have changed.
    pub fn look(&mut self, state: &State, catalog: &Catalog) -> io::Result<Look> {
        let pages = Pages::open(state)?;
        if SchemaVersion::read(state, &pages)? != self.schema {
            return Ok(if pages.are_consistent()? {
                Look::CoverageChanged
            } else {
                Look::Disturbed(TableSet::All)
            });
        }
        // The tokens come first, so that the log is never older than they are.
        let tokens = self.read_tokens(&pages)?;
        let has_changed =
            |id: &i64| tokens.get(id).is_none_or(|token| self.tokens.get(id) != Some(token));
        let changed = || self.coverage.covered.iter().filter(|(id, _)| has_changed(id));
        let mut rows: BTreeMap<i64, ChangedRows> = BTreeMap::new();
        let log = self.read_log(&pages, |id, cells| {
            if let Some((table, Some(columns))) = self.coverage.covered.get(&id)
                && let Some(rule) = catalog.row_rule(table)
            {
                rule.add_reported_row(rows.entry(id).or_default(), columns, cells);
            }
        });
        if !pages.are_consistent()? {
            return Ok(Look::Disturbed(changed().map(|(_, (table, _))| table).collect()));
        }
        if self.coverage.covered.keys().any(|id| !tokens.contains_key(id)) {
            return Ok(Look::CoverageChanged);
        }
        let (last_logged, is_continuous) = log?;
        let mut changes = TableSet::from_iter(
            changed()
                .filter(|(id, _)| !(is_continuous && rows.contains_key(id)))
                .map(|(_, (table, _))| table),
        );
        for (id, rows) in rows {
            changes.insert(&self.coverage.covered[&id].0, Extent::Rows(rows));
        }
        (self.tokens, self.last_logged) = (tokens, last_logged);
        Ok(Look::Changed(changes))
    }

    /// Forgets the state of tables that were reported without a successful look. Entries may now
    /// hold a later state than the reader knows, and a file that went back to the known one would
    /// otherwise seem unchanged.
    pub fn forget(&mut self, tables: &TableSet) {
        let is_reported = |(table, _): &(_, _)| tables.contains(table);
        self.tokens.retain(|id, _| !self.coverage.covered.get(id).is_some_and(is_reported));
        self.last_logged = None;
    }

    fn read_tokens(&self, pages: &Pages<'_>) -> io::Result<Tokens> {
        let mut tokens = Tokens::new();
        btree::scan(pages, self.coverage.tokens_root_page, i64::MIN, |id, record| {
            _ = tokens.insert(id, record.into())
        })?;
        Ok(tokens)
    }

    /// Calls `visit` with the table's id and the cells of each row after the last known one.
    /// Returns the log's last row, and whether the visited rows follow the known one with no gap.
    fn read_log(
        &self,
        pages: &Pages<'_>,
        mut visit: impl FnMut(i64, &[Cell]),
    ) -> io::Result<(Option<LogRow>, bool)> {
        let (known_id, known_record) =
            self.last_logged.as_ref().map_or((i64::MAX, &[][..]), |(id, record)| (*id, record));
        let (mut last, mut is_continuous) = (None::<LogRow>, false);
        btree::scan(pages, self.coverage.log_root_page, known_id, |id, record| {
            if id <= known_id {
                is_continuous = (id, record) == (known_id, known_record);
            } else if is_continuous {
                // The first two values are the row's id and its token.
                let mut values = btree::values(record).skip(2);
                let follows = last.as_ref().is_some_and(|&(last_id, _)| last_id + 1 == id);
                match values.next() {
                    Some(Value::Integer(table_id)) if follows => {
                        visit(
                            table_id,
                            &Vec::from_iter(values.map(|value| self.schema.cell(value))),
                        );
                    }
                    _ => is_continuous = false,
                }
            }
            last = Some((id, record.into()));
        })?;
        Ok((last, is_continuous))
    }
}
