//! Reads the old and the new values of the rows in a row event.
//!
//! Each *image* of a row has a bitmap of its nulls, and then the values of the columns that the
//! event lists. With `binlog_row_image = MINIMAL` it lists only some, and the others count as
//! unknown.

use mysql_async::{
    Value,
    binlog::{
        events::{Event, EventData, TableMapEvent},
        value::BinlogValue,
    },
    consts::ColumnType,
};
use mysql_common::io::ParseBuf;

use super::columns::LoggedColumn;
use crate::rows::{Cell, ChangedRows, RowRule};

/// How to read one column from an image.
struct Layout<'a> {
    column: &'a LoggedColumn,
    logged_type: ColumnType,
    metadata: &'a [u8],
    is_needed: bool,
}

/// Returns `None` if the rows cannot be read with certainty.
pub fn changed_rows(
    event: &Event,
    map: &TableMapEvent<'_>,
    columns: &[LoggedColumn],
    rule: &RowRule,
) -> Option<ChangedRows> {
    let Ok(Some(EventData::RowsEvent(rows))) = event.read_data() else { return None };
    // The table has changed since its columns were read, or has columns that are hidden from us.
    if [rows.num_columns(), map.columns_count()] != [columns.len() as u64; 2] {
        return None;
    }
    let layouts: Vec<_> =
        (0..columns.len()).map(|index| layout(map, columns, index, rule)).collect::<Option<_>>()?;
    let images = [rows.columns_before_image(), rows.columns_after_image()].into_iter().flatten();
    let images = Vec::from_iter(images.map(|listed| Vec::from_iter(listed.iter_ones())));
    let (mut input, mut changed) = (ParseBuf(rows.rows_data()), ChangedRows::default());
    while !input.is_empty() {
        let length_before = input.len();
        for listed in &images {
            let cells = read_image(&mut input, listed, &layouts)?;
            let cell = |name: &str| {
                let found = cells.iter().find(|(column, _)| *column == name);
                found.map_or(Cell::Unknown, |(_, cell)| cell.clone())
            };
            let time = &rule.columns().time;
            let span = [time.first(), time.last()]
                .map(|name| name.map_or(Cell::Unknown, |name| cell(name)));
            rule.add_row(&mut changed, cell, span);
        }
        if input.len() == length_before {
            return None;
        }
    }
    // A row whose image lists no column takes no bytes at all.
    Some(changed).filter(|changed| *changed != ChangedRows::default())
}

fn layout<'a>(
    map: &'a TableMapEvent<'_>,
    columns: &'a [LoggedColumn],
    index: usize,
    rule: &RowRule,
) -> Option<Layout<'a>> {
    use ColumnType::{
        MYSQL_TYPE_DATETIME, MYSQL_TYPE_TIME, MYSQL_TYPE_TIMESTAMP, MYSQL_TYPE_TYPED_ARRAY,
    };

    let (column, logged_type) = (&columns[index], map.get_column_type(index).ok()??);
    // The log does not give the length of MariaDB's old formats for times.
    if [MYSQL_TYPE_DATETIME, MYSQL_TYPE_TIME, MYSQL_TYPE_TIMESTAMP, MYSQL_TYPE_TYPED_ARRAY]
        .contains(&logged_type)
    {
        return None;
    }
    let mut needed = rule.columns().scope.iter().chain(&rule.columns().time);
    let is_needed = needed.any(|name| *name == column.column.name);
    Some(Layout { column, logged_type, metadata: map.get_column_metadata(index)?, is_needed })
}

/// Reads one image, and returns the values of the columns that are needed.
fn read_image<'a, 'b: 'a>(
    input: &mut ParseBuf<'a>,
    listed: &[usize],
    layouts: &[Layout<'b>],
) -> Option<Vec<(&'b str, Cell)>> {
    let (nulls, mut cells) = (input.checked_eat(listed.len().div_ceil(8))?, Vec::new());
    for (position, &index) in listed.iter().enumerate() {
        let layout @ &Layout { column, logged_type, metadata, is_needed } = layouts.get(index)?;
        let is_partial_json = false;
        let value = match nulls[position / 8] >> (position % 8) & 1 {
            0 => input.parse((logged_type, metadata, column.is_unsigned, is_partial_json)).ok()?,
            _ => BinlogValue::Value(Value::NULL),
        };
        if is_needed {
            cells.push((&*column.column.name, to_cell(value, layout)));
        }
    }
    Some(cells)
}

fn to_cell(value: BinlogValue<'_>, layout: &Layout<'_>) -> Cell {
    let BinlogValue::Value(value) = value else { return Cell::Unknown };
    Cell::Text(match value {
        Value::NULL => return Cell::Null,
        // The driver reads three bytes as a positive number, whatever their sign.
        Value::Int(number)
            if layout.logged_type == ColumnType::MYSQL_TYPE_INT24 && !layout.column.is_unsigned =>
        {
            (number << 40 >> 40).to_string()
        }
        Value::Int(number) => number.to_string(),
        Value::UInt(number) => number.to_string(),
        Value::Double(number) => number.to_string(),
        Value::Date(year, month, day, ..)
            if layout.logged_type == ColumnType::MYSQL_TYPE_NEWDATE =>
        {
            format!("{year:04}-{month:02}-{day:02}")
        }
        Value::Date(year, month, day, hour, minute, second, _) => {
            format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}")
        }
        // The driver reads a timestamp after 2038 as negative.
        Value::Bytes(text)
            if layout.logged_type == ColumnType::MYSQL_TYPE_TIMESTAMP2
                && text.starts_with(b"-") =>
        {
            return Cell::Unknown;
        }
        Value::Bytes(text) => return String::from_utf8(text).map_or(Cell::Unknown, Cell::Text),
        _ => return Cell::Unknown,
    })
}
