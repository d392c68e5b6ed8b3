//! Values and times in each database's own types. The database itself says which values are equal.

use super::*;

for_each_database!(
    an_entry_is_dropped_by_every_row_that_the_database_calls_equal,
    times_are_read_in_every_type
);

const UUID: &str = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
const NUMBERS: &[&str] = &["7", "007", " 7", "7.0", "+7", "0.7e1", "7abc", "-7", "0", "abc", "70"];
const WORDS: &[&str] = &[
    "bbc", "BBC", "bbc ", "télé", "TELE", "straße", "strasse", "strase", "Ёж", "еж", "湖南",
    "湖北", "📺", "📻", "7", "07", "ü", "y",
];

/// Each case has a column's type, and values that may be stored in it and named by entries.
pub fn cases(kind: Kind) -> Vec<(&'static str, &'static [&'static str])> {
    match kind {
        Kind::Postgres => vec![
            ("bigint", NUMBERS),
            ("numeric", NUMBERS),
            ("code", NUMBERS),
            ("text", WORDS),
            ("char(8)", WORDS),
            ("citext", WORDS),
            (
                "uuid",
                &[
                    UUID,
                    "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}",
                    "b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
                ],
            ),
        ],
        Kind::MariaDb | Kind::MySql => vec![
            ("mediumint", NUMBERS),
            ("tinyint unsigned", &["200", "0200", "56"]),
            ("bigint unsigned", &["18446744073709551615", "1"]),
            ("decimal(9, 2)", NUMBERS),
            ("varchar(20)", WORDS),
            ("char(100) COLLATE utf8mb4_unicode_ci", WORDS),
            ("text COLLATE utf8mb4_bin", WORDS),
            ("varchar(20) CHARACTER SET latin1", WORDS),
        ],
        Kind::Sqlite | Kind::SqliteWal => {
            vec![
                ("INTEGER", NUMBERS),
                ("REAL", NUMBERS),
                ("TEXT COLLATE NOCASE", WORDS),
                ("TEXT COLLATE RTRIM", WORDS),
            ]
        }
    }
}

fn an_entry_is_dropped_by_every_row_that_the_database_calls_equal(kind: Kind) {
    let (database, cases) = (Database::start(kind), cases(kind));
    if kind == Kind::Postgres {
        database.connect().run("CREATE EXTENSION citext; CREATE DOMAIN code AS int");
    }
    let mut config = String::new();
    for (number, (column_type, _)) in cases.iter().enumerate() {
        database
            .connect()
            .run(&format!("CREATE TABLE t{number} (note TEXT, extra JSON, id {column_type})"));
        config += &format!("[[table]]\nname = 't{number}'\nscope-columns = 'ID'\n");
    }
    let mut site = Site::with_config(database, &config);
    for (number, (column_type, values)) in cases.into_iter().enumerate() {
        let table = format!("t{number}");
        let entries = Vec::from_iter(
            values.iter().map(|&value| (value, Rows::of(&table).matching("id", [value]))),
        );
        let mut kept_count = 0;
        for stored in values {
            if site
                .sql
                .try_run(&format!("INSERT INTO {table} VALUES ('a', '[1]', '{stored}')"))
                .is_err()
            {
                continue;
            }
            let is_equal = |value: &&str| {
                site.sql
                    .try_read(&format!("SELECT note FROM {table} WHERE id = '{value}'"))
                    .is_ok_and(|notes| notes == "a")
            };
            let equal = Vec::from_iter(values.iter().copied().filter(is_equal));
            site.sync();
            let dropped = site.dropped(&entries, &format!("DELETE FROM {table}"));
            assert!(
                equal.contains(stored) && equal.iter().all(|value| dropped.contains(value)),
                "{column_type}: {equal:?} {dropped:?}"
            );
            kept_count += values.len() - dropped.len();
        }
        assert!(kept_count > 0, "{column_type} tells no values apart");
    }
}

mod every_character_that_is_folded_is_compared_as_the_server_does {
    crate::feeds::for_mysql_family!(every_character_that_is_folded_is_compared_as_the_server_does);
}

/// Two strings are equal in a collation if they have the same weights.
fn every_character_that_is_folded_is_compared_as_the_server_does(kind: Kind) {
    use std::collections::HashMap;

    use epg_cache_feed::Equality;

    let database = Database::start(kind);
    let mut sql = database.connect();
    let texts = ('\0'..='\u{ffff}').map(|character| format!("a{character}z"));
    let folded =
        Vec::from_iter(texts.filter_map(|text| Some((Equality::Caseless.fold(&text)?, text))));
    assert!(folded.len() > 30_000);
    let row = |(id, (_, text)): (usize, &(String, String))| {
        format!("({id}, x'{}')", text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>())
    };
    let rows = Vec::from_iter(folded.iter().enumerate().map(row)).join(",");
    sql.run(&format!(
        "CREATE TABLE t (id INT PRIMARY KEY, text VARCHAR(3)); INSERT INTO t VALUES {rows}"
    ));
    let newest = if kind == Kind::MySql { "0900_ai_ci" } else { "uca1400_ai_ci" };
    for collation in ["general_ci", "unicode_ci", "unicode_520_ci", newest] {
        let weights = sql.read(&format!(
            "SELECT hex(weight_string(text COLLATE utf8mb4_{collation})) FROM t ORDER BY id"
        ));
        let mut seen = HashMap::new();
        for (weight, (fold, text)) in weights.split(',').zip(&folded) {
            let (first_fold, first_text) = *seen.entry(weight).or_insert((fold, text));
            assert_eq!(first_fold, fold, "{collation} takes {text:?} for {first_text:?}");
        }
    }
}

fn times_are_read_in_every_type(kind: Kind) {
    let (zoned, plain) = match kind {
        Kind::Postgres => ("timestamptz", "timestamp"),
        Kind::MariaDb | Kind::MySql => ("timestamp(3) NULL", "datetime(6)"),
        Kind::Sqlite | Kind::SqliteWal => ("TEXT", "DATETIME"),
    };
    let with_offset = if matches!(kind, Kind::MariaDb | Kind::MySql) { "" } else { "+08:00" };
    let step_13 = &["13"][..];
    let cases = [
        (zoned, format!("'2026-12-25 21:00:00.5{with_offset}'"), "", step_13),
        (plain, "'2026-12-25 13:00:00'".into(), "time-zone = 'UTC'", step_13),
        (plain, "'2026-12-25 21:00:00'".into(), "time-zone = '+08:00'", step_13),
        (plain, "'2026-12-25 13:00:00'".into(), "", &["-1", "7", "13", "19", "25"]),
        ("date", "'2026-12-25'".into(), "time-zone = 'UTC'", &["7", "13", "19"]),
        ("decimal(15, 3)", format!("{}.5", at(13)), "", step_13),
        ("bigint", format!("{}000", at(13)), "", &["-7", "-1", "7", "13", "19", "25", "31"]),
        ("bigint", at(13).to_string(), "time-step = '24h'", &["7", "13", "19"]),
    ];
    let (database, mut config) = (Database::start(kind), String::new());
    for (number, (column_type, _, setting, _)) in cases.iter().enumerate() {
        database.connect().run(&format!("CREATE TABLE t{number} (moment {column_type})"));
        config += &format!("[[table]]\nname = 't{number}'\ntime-columns = 'moment'\n{setting}\n");
    }
    let mut site = Site::with_config(database, &config);
    match kind {
        Kind::Postgres => site.sql.run("SET TimeZone = 'America/Lima'; SET DateStyle = 'German'"),
        Kind::MariaDb | Kind::MySql => site.sql.run("SET time_zone = '+08:00'"),
        Kind::Sqlite | Kind::SqliteWal => {}
    }
    for (number, (column_type, value, setting, expected)) in cases.into_iter().enumerate() {
        let entry = |hour: &'static str| {
            (
                hour,
                during(
                    Rows::of(format!("t{number}")),
                    hour.parse().unwrap(),
                    hour.parse().unwrap(),
                ),
            )
        };
        let entries = ["-7", "-1", "7", "13", "19", "25", "31"].map(entry);
        let dropped = site.dropped(&entries, &format!("INSERT INTO t{number} VALUES ({value})"));
        assert_eq!(dropped, expected, "{column_type} {value} {setting}");
    }
}

for_each_database!(text_that_is_no_value_of_the_columns_type_stands_for_any_value);

fn text_that_is_no_value_of_the_columns_type_stands_for_any_value(kind: Kind) {
    let mut site = Site::with_config(slot_database(kind), CONFIG);
    let beside_a_number = ("2", Rows::of("slot").matching("channel_id", ["2", "2:monday"]));
    let entries = [("all", channel("all")), ("2,7", channel("2,7")), beside_a_number];
    assert_eq!(
        site.dropped(&entries, &format!("INSERT INTO slot VALUES {}", slot(1, 7, 1))),
        ["all", "2,7"]
    );
}
