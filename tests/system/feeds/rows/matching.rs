//! Which entries each kind of write drops.

use super::*;

for_each_database!(
    a_write_drops_the_entries_of_its_old_and_new_rows,
    a_late_put_is_refused_only_if_its_own_rows_changed,
    refreshing_one_source_keeps_the_entries_of_the_others,
);

fn entries() -> [(&'static str, Rows); 6] {
    [
        ("1 early", during(channel(1), 0, 3)),
        ("1 late", during(channel(1), 18, 21)),
        ("2", channel(2)),
        ("3 or 4", Rows::of("slot").matching("channel_id", [3, 4])),
        ("source 1", Rows::of("slot").matching("source_id", [1])),
        ("late", during(Rows::of("slot"), 18, 21)),
    ]
}

fn a_write_drops_the_entries_of_its_old_and_new_rows(kind: Kind) {
    let mut site = Site::with_config(slot_database(kind), CONFIG);
    assert_eq!(site.feed().warnings, [""; 0]);
    let (entries, insert) = (entries(), |values: &str| format!("INSERT INTO slot VALUES {values}"));
    let all_of_one = ["1 early", "1 late", "source 1", "late"];
    let of_one =
        |id, start: &str, stop: &str| insert(&format!("({id}, 1, 1, {start}, {stop}, '', NULL)"));
    let [dawn, evening, next_decade] = [1, 19, 100_000].map(|hour| at(hour).to_string());
    for (sql, expected) in [
        (insert(&slot(1, 1, 1)), &["1 early", "source 1"][..]),
        ("UPDATE slot SET title = 'second'".into(), &["1 early", "source 1"]),
        (format!("UPDATE slot SET start = {evening}, stop = {evening}"), &all_of_one),
        ("UPDATE slot SET channel_id = 4".into(), &["1 late", "3 or 4", "source 1", "late"]),
        (
            format!("{} {}", insert(&slot(1, 2, 1)), upsert_clause(kind)),
            &["2", "3 or 4", "source 1", "late"],
        ),
        ("DELETE FROM slot".into(), &["2"]),
        ("DELETE FROM slot".into(), &[]),
        (insert(&format!("{}, {}", slot(2, 1, 7), slot(3, 1, 25))), &["source 1"]),
        (format!("BEGIN; {}; ROLLBACK", insert(&slot(4, 2, 1))), &[]),
        (
            format!("BEGIN; {}; {}; COMMIT", insert(&slot(4, 2, 1)), insert(&slot(5, 3, 1))),
            &["2", "3 or 4"],
        ),
        (insert(&format!("(6, NULL, NULL, {evening}, {evening}, '', NULL)")), &["late"]),
        (of_one(7, &dawn, "NULL"), &all_of_one),
        (of_one(8, &evening, &dawn), &all_of_one),
        (of_one(9, &evening, &next_decade), &["1 late", "source 1", "late"]),
    ] {
        assert_eq!(site.dropped(&entries, &sql), expected, "{sql}");
    }
    let by_table = ["slot", "series", ""];
    assert_eq!(site.survivors(&by_table, &insert("(10, 2, 2, 0, 0, '', 1)")), ["series"]);

    assert_eq!(site.dropped(&entries, "INSERT INTO series VALUES (3)"), [""; 0]);
    // MySQL's log does not show which rows a cascade reaches.
    let everything = entries.each_ref().map(|&(name, _)| name);
    let cascaded =
        if matches!(kind, Kind::MariaDb | Kind::MySql) { &everything[..] } else { &["2"] };
    assert_eq!(site.dropped(&entries, "DELETE FROM series WHERE id = 1"), cascaded);
    if kind != Kind::Postgres {
        assert_eq!(
            site.dropped(&entries, &format!("REPLACE INTO slot VALUES {}", slot(4, 3, 1))),
            ["2", "3 or 4"]
        );
    }
    if kind == Kind::Postgres {
        let sql = "BEGIN; DELETE FROM slot WHERE id = 4; TRUNCATE slot; COMMIT";
        assert_eq!(site.dropped(&entries, sql), everything);
    } else if !is_sqlite(kind) {
        assert_eq!(site.dropped(&entries, "TRUNCATE slot"), everything);
    }
}

fn a_late_put_is_refused_only_if_its_own_rows_changed(kind: Kind) {
    let mut site = Site::with_config(slot_database(kind), CONFIG);
    let late = site.cache.with_new_ticket();
    for id in 0..50 {
        site.sql.run(&format!("INSERT INTO slot VALUES {}", slot(id, 1, 1)));
    }
    site.sync();
    let is_refused = |(name, rows): &(&str, Rows)| {
        let outcome = late.put(&key(name), Entry::new("rows").rows(rows.clone())).unwrap();
        assert_eq!(site.is_cached(name), outcome == PutOutcome::Stored);
        outcome == PutOutcome::Overtaken
    };
    let refused = entries().into_iter().filter(is_refused).map(|(name, _)| name);
    assert_eq!(Vec::from_iter(refused), ["1 early", "source 1"]);
}

fn refreshing_one_source_keeps_the_entries_of_the_others(kind: Kind) {
    let mut site = Site::with_config(slot_database(kind), CONFIG);
    // Source 1 has more channels than one message or one batch can list.
    let row = |id: i64| {
        format!("({id}, {}, 1, {}, {}, '', NULL)", 4 + id / 2, at(id % 2), at(id % 2 + 1))
    };
    let insert =
        format!("INSERT INTO slot VALUES {}", Vec::from_iter((0..10_000).map(row)).join(", "));
    let entries = [
        ("first", channel(4)),
        ("last", channel(5003)),
        ("first, late", during(channel(4), 18, 21)),
        ("source 1", Rows::of("slot").matching("source_id", [1])),
        ("source 2", Rows::of("slot").matching("source_id", [2])),
    ];
    for sql in
        [insert.clone(), format!("BEGIN; DELETE FROM slot WHERE source_id = 1; {insert}; COMMIT")]
    {
        assert_eq!(site.dropped(&entries, &sql), ["first", "last", "source 1"]);
    }
    let with_null = "UPDATE slot SET start = CASE WHEN id > 0 THEN start END WHERE id < 500";
    assert_eq!(site.dropped(&entries, with_null), ["first", "first, late", "source 1"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn rows_are_reported_through_a_partition_and_through_its_parent() {
    let database = Database::start(Kind::Postgres);
    database.connect().run(
        "CREATE TABLE slot (channel_id INT, source_id INT, start BIGINT, stop BIGINT) PARTITION BY LIST (source_id);
        CREATE TABLE slot_1 PARTITION OF slot FOR VALUES IN (1)",
    );
    let mut site = Site::with_config(database, CONFIG);
    site.commit("CREATE TABLE slot_2 PARTITION OF slot DEFAULT");
    wait_until("the new partition's triggers", || {
        site.feed().healthy && site.feed().warnings.is_empty()
    });
    let entries = ["1", "2", "3"].map(|id| (id, channel(id)));
    assert_eq!(site.dropped(&entries, "INSERT INTO slot_2 VALUES (1, 2, 0, 0)"), ["1"]);
    assert_eq!(site.dropped(&entries, "UPDATE slot SET channel_id = 2, source_id = 1"), ["1", "2"]);

    let merge = "MERGE INTO slot USING (SELECT 1) AS one ON true
        WHEN MATCHED THEN UPDATE SET channel_id = 3, source_id = 2";
    assert!(site.dropped(&entries, merge).contains(&"3"));
    site.sql.run(&format!(
        "CREATE FUNCTION move() RETURNS void LANGUAGE sql AS '{}'",
        merge.replace("3, source_id = 2", "1, source_id = 1")
    ));
    site.sync();
    assert!(site.dropped(&entries, "SELECT move()").contains(&"3"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_that_gets_a_foreign_partition_loses_its_row_triggers() {
    let database = Database::start(Kind::Postgres);
    database.connect().run(
        "CREATE TABLE slot (channel_id INT, source_id INT, start BIGINT, stop BIGINT)
        PARTITION BY LIST (source_id)",
    );
    let mut site = Site::with_config(database, CONFIG);
    site.database.connect_as_root().run(
        "CREATE FOREIGN DATA WRAPPER far; CREATE SERVER far FOREIGN DATA WRAPPER far;
        CREATE FOREIGN TABLE slot_far PARTITION OF slot DEFAULT SERVER far",
    );
    wait_until("the repair", || {
        site.sql.read("SELECT tgname FROM pg_trigger WHERE tgname LIKE '%by_row%'").is_empty()
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_bare_name_and_a_replicated_write_drop_the_whole_table() {
    let mut site = Site::with_config(slot_database(Kind::Postgres), CONFIG);
    let entries = two_channels();
    assert_eq!(site.dropped(&entries, "NOTIFY epg_cache, 'public.slot'"), ["1", "2"]);
    assert_eq!(site.dropped(&entries, "NOTIFY epg_cache_rows, 'a later format'"), ["1", "2"]);
    site.sql = site.database.connect_as_root();
    let replicated = format!(
        "SET session_replication_role = replica; INSERT INTO slot VALUES {}",
        slot(1, 1, 1)
    );
    assert_eq!(site.dropped(&entries, &replicated), ["1", "2"]);
}

mod a_minimal_row_image_drops_too_much_and_never_too_little {
    crate::feeds::for_mysql_family!(a_minimal_row_image_drops_too_much_and_never_too_little);
}

fn a_minimal_row_image_drops_too_much_and_never_too_little(kind: Kind) {
    let database = slot_database(kind);
    database.connect().run("SET GLOBAL binlog_row_image = MINIMAL");
    let mut site = Site::with_config(database, CONFIG);
    assert!(site.feed().warnings.concat().contains("binlog_row_image = FULL"));
    let entries = two_channels();
    assert_eq!(
        site.dropped(&entries, &format!("INSERT INTO slot VALUES {}", slot(1, 1, 1))),
        ["1"]
    );
    for sql in ["UPDATE slot SET title = ''", "UPDATE slot SET channel_id = 3", "DELETE FROM slot"]
    {
        assert_eq!(site.dropped(&entries, sql), ["1", "2"], "{sql}");
    }
}
