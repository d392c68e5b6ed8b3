//! Changes that are easy to overlook. None of them may be taken for the same rows.

use super::{super::rows::values::cases, *};

for_each_database!(
    a_row_is_compared_for_every_value_that_the_database_calls_equal,
    the_smallest_change_of_a_value_is_a_difference,
    a_change_of_the_columns_or_of_a_view_keeps_nothing,
);

/// A table for each case, which are then all compared, beside the usual ones.
fn site_with(kind: Kind, columns: &[String], settings: &str) -> Site {
    let (database, mut config) = (guide_tables(kind), CONFIG.to_owned());
    if kind == Kind::Postgres {
        database.connect().run(
            "CREATE SCHEMA extensions; CREATE EXTENSION citext SCHEMA extensions; CREATE DOMAIN code AS int;
            CREATE DOMAIN citext AS extensions.citext;
            CREATE TYPE medium AS ENUM ('uhf', 'vhf', 'fm', 'am', 'dab', 'cable'); CREATE DOMAIN band AS medium",
        );
    }
    for (number, columns) in columns.iter().enumerate() {
        database.connect().run(&format!("CREATE TABLE t{number} ({columns})"));
        config += &format!("[[table]]\nname = 't{number}'\ncompare = true\n{settings}\n");
    }
    Site::with_config(database, &config)
}

impl Site {
    /// Like [`Self::wait_for_scan`]. Tables are scanned in the order in which they became quiet, so
    /// a second probe follows the scans of all other tables.
    fn wait_for_all_scans(&mut self) {
        self.sync();
        let mut scans = 0;
        wait_until("the scans to end", || {
            self.wait_for_scan();
            std::thread::sleep(MOMENT);
            let before = std::mem::replace(&mut scans, self.feed().scans);
            scans == before + 1
        });
    }
}

fn a_row_is_compared_for_every_value_that_the_database_calls_equal(kind: Kind) {
    let mut cases = cases(kind);
    if kind == Kind::Postgres {
        cases.push(("band", &["uhf", "vhf", "fm", "am", "dab", "cable"]));
    }
    let columns =
        cases.iter().map(|(column_type, _)| format!("note VARCHAR(20), id {column_type}"));
    let mut site = site_with(kind, &Vec::from_iter(columns), "scope-columns = 'id'");
    let mut queries = Vec::new();
    for (number, (_, values)) in cases.iter().enumerate() {
        // With so many other values, a change of one takes only a partial scan.
        let others = (100..110).map(|id| id.to_string());
        for (index, value) in values.iter().map(ToString::to_string).chain(others).enumerate() {
            let _ =
                site.sql.try_run(&format!("INSERT INTO t{number} VALUES ('{index}', '{value}')"));
            let query = format!("SELECT note FROM t{number} WHERE id = '{value}' ORDER BY note");
            queries.push((query, Rows::of(format!("t{number}")).matching("id", [value])));
        }
    }
    queries.retain(|(query, _)| site.sql.try_read(query).is_ok());
    let (names, mut kept_count) = (Vec::from_iter(queries.iter().map(|(query, _)| &**query)), 0);
    for changed_note in [0, 3, 5, 8, 10] {
        site.wait_for_all_scans();
        for (query, rows) in &queries {
            site.cache
                .put(&key(query), Entry::new(site.sql.read(query)).rows(rows.clone()))
                .unwrap();
        }
        site.sync();
        for number in 0..cases.len() {
            site.sql
                .run(&format!("UPDATE t{number} SET note = 'new' WHERE note = '{changed_note}'"));
        }
        site.wait_for_all_scans();
        for query in site.cached(&names) {
            kept_count += 1;
            assert_eq!(
                text(&site.cache.get(&key(query)).unwrap().unwrap()),
                site.sql.read(query),
                "{query}"
            );
        }
    }
    assert!(kept_count > names.len() && site.feed().healthy, "{:?}", site.feed());
}

fn the_smallest_change_of_a_value_is_a_difference(kind: Kind) {
    let mut cases = vec![
        ("a VARCHAR(9), b VARCHAR(9)", "('ab', 'c')", "('a', 'bc')"),
        ("a VARCHAR(9), b VARCHAR(9)", "(NULL, 'a')", "('a', NULL)"),
        ("a VARCHAR(9)", "(NULL)", "('NULL')"),
        ("a VARCHAR(9)", "(NULL)", "('')"),
        ("a VARCHAR(9)", "('a')", "('A')"),
        ("a VARCHAR(9)", "('a')", "('a ')"),
        ("a INT", "(1)", "(1), (1), (1)"),
        ("a INT, b INT", "(1, 2), (3, 4)", "(1, 4), (3, 2)"),
        ("a FLOAT4", "(1.0000001)", "(1.0000002)"),
        ("a FLOAT8", "(0.1)", "(0.10000000000000002)"),
        ("a JSON", "('[1]')", "('[2]')"),
        ("a TIMESTAMP(6)", "('2026-12-25 12:00:00.000001')", "('2026-12-25 12:00:00.000002')"),
    ];
    cases.push(match kind {
        Kind::Postgres => ("a BYTEA", r"('\xfe')", r"('\xff')"),
        _ => ("a BLOB, b TEXT", "(x'fe', '湖')", "(x'ff', '湖')"),
    });
    let columns = Vec::from_iter(cases.iter().map(|(columns, ..)| columns.to_string()));
    let mut site = site_with(kind, &columns, "");
    let tables = Vec::from_iter((0..cases.len()).map(|number| format!("t{number}")));
    let tables = Vec::from_iter(tables.iter().map(String::as_str));
    let import = |site: &mut Site, is_changed: bool| {
        for (table, (_, old, new)) in tables.iter().zip(&cases) {
            let rows = if is_changed { new } else { old };
            site.sql.run(&format!("DELETE FROM {table}; INSERT INTO {table} VALUES {rows}"));
        }
        site.wait_for_all_scans();
    };
    import(&mut site, false);
    tables.iter().for_each(|table| assert_eq!(site.put(table), Ok(PutOutcome::Stored)));
    site.sync();
    import(&mut site, true);
    assert_eq!(site.cached(&tables), NONE);
    import(&mut site, false);
    assert_eq!(site.cached(&tables), tables);
}

fn a_change_of_the_columns_or_of_a_view_keeps_nothing(kind: Kind) {
    let mut site = Site::comparing(kind);
    let view =
        |name| format!("CREATE VIEW tonight AS SELECT title FROM slot WHERE title <> '{name}'");
    site.sql.run(&view("a"));
    let mut changes = vec![
        format!("DROP VIEW tonight; {}", view("b")),
        "DROP VIEW tonight; ALTER TABLE slot RENAME COLUMN title TO name".into(),
    ];
    let function = |result| match kind {
        Kind::Postgres => format!("CREATE FUNCTION f() RETURNS int LANGUAGE sql RETURN {result}"),
        _ => format!("CREATE FUNCTION f() RETURNS int DETERMINISTIC RETURN {result}"),
    };
    if !is_sqlite(kind) {
        site.sql.run(&function(1));
        changes.push(format!("DROP FUNCTION f; {}", function(2)));
    }
    for (number, change) in (1..).zip(changes) {
        site.sql.run(&delete_and_insert(GUIDE, 2 * number));
        site.fill();
        site.sql.run(&format!("{change}; {}", delete_and_insert(GUIDE, 2 * number + 1)));
        site.assert_keeps(&[], &change);
    }
}

mod a_view_that_the_daemon_cannot_see_keeps_nothing_when_it_changes {
    crate::feeds::for_mysql_family!(
        a_view_that_the_daemon_cannot_see_keeps_nothing_when_it_changes
    );
}

fn a_view_that_the_daemon_cannot_see_keeps_nothing_when_it_changes(kind: Kind) {
    let mut site = Site::comparing(kind);
    let view =
        |column| format!("CREATE OR REPLACE VIEW other.tonight AS SELECT {column} FROM tv.slot");
    site.sql.run(&format!("CREATE DATABASE other; {}", view("title")));
    site.fill();
    site.sql.run(&view("start"));
    site.assert_keeps(&[], "a hidden view");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_row_that_moves_to_a_child_table_differs_and_an_extension_that_is_created_again_does_not() {
    let database = guide_tables(Kind::Postgres);
    database.connect().run("CREATE EXTENSION citext; CREATE TABLE archive () INHERITS (slot)");
    let mut site = Site::with_config(database, CONFIG);
    site.fill();
    site.sql.run("DROP EXTENSION citext; CREATE EXTENSION citext");
    site.assert_keeps(&names(), "a restore of an extension");
    site.sql.run("WITH moved AS (DELETE FROM slot WHERE title = 'd' RETURNING *) INSERT INTO archive TABLE moved");
    site.assert_keeps(&UNCHANGED, "a row that has moved to a child");
}

for_each_database!(times_are_compared_in_every_type);

fn times_are_compared_in_every_type(kind: Kind) {
    let (zoned, plain) = match kind {
        Kind::Postgres => ("timestamptz", "timestamp"),
        Kind::MariaDb | Kind::MySql => ("timestamp(3) NULL", "datetime(6)"),
        Kind::Sqlite | Kind::SqliteWal => ("TEXT", "DATETIME"),
    };
    let with_offset = if matches!(kind, Kind::MariaDb | Kind::MySql) { "" } else { "+08:00" };
    let cases = [
        (zoned, format!("'2026-12-25 21:00:00.5{with_offset}'")),
        (plain, "'2026-12-25 21:00:00'".into()),
        ("date", "'2026-12-25'".into()),
        ("decimal(15, 3)", format!("{}.5", at(13))),
        ("float8", at(13).to_string()),
    ];
    let columns =
        cases.each_ref().map(|(column_type, _)| format!("note INT, moment {column_type}"));
    let mut site = site_with(kind, &columns, "time-columns = 'moment'\ntime-zone = '+08:00'");
    if matches!(kind, Kind::MariaDb | Kind::MySql) {
        site.sql.run("SET time_zone = '+08:00'");
    }
    let mut names = Vec::new();
    for (number, (_, value)) in cases.iter().enumerate() {
        site.sql.run(&format!("INSERT INTO t{number} VALUES (1, {value})"));
        names.extend([(number, 13), (number, 31)]);
    }
    site.wait_for_all_scans();
    for (number, hour) in &names {
        let rows = during(Rows::of(format!("t{number}")), *hour, *hour);
        site.cache.put(&key(&format!("{number} {hour}")), Entry::new("").rows(rows)).unwrap();
    }
    site.sync();
    for (number, (_, value)) in cases.iter().enumerate() {
        // A row with no time may be in any window, so this invalidates all of the table's entries.
        let table = format!("t{number}");
        site.sql.run(&format!("INSERT INTO {table} VALUES (1, NULL); DELETE FROM {table}"));
        site.sql.run(&format!("INSERT INTO {table} VALUES (2, {value})"));
    }
    site.wait_for_all_scans();
    for (number, hour) in names {
        assert_eq!(
            site.cached(&[&format!("{number} {hour}")]).len(),
            usize::from(hour == 31),
            "{number}"
        );
    }
}
