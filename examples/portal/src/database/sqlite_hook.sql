DROP TRIGGER IF EXISTS "epg_cache_0_delete";
DROP TRIGGER IF EXISTS "epg_cache_0_insert";
DROP TRIGGER IF EXISTS "epg_cache_0_update";
DROP TRIGGER IF EXISTS "epg_cache_1_delete";
DROP TRIGGER IF EXISTS "epg_cache_1_insert";
DROP TRIGGER IF EXISTS "epg_cache_1_rows_after_delete";
DROP TRIGGER IF EXISTS "epg_cache_1_rows_after_insert";
DROP TRIGGER IF EXISTS "epg_cache_1_rows_after_update";
DROP TRIGGER IF EXISTS "epg_cache_1_rows_before_insert";
DROP TRIGGER IF EXISTS "epg_cache_1_rows_before_update";
DROP TRIGGER IF EXISTS "epg_cache_1_update";
DROP VIEW IF EXISTS epg_cache_hook;
DROP TABLE IF EXISTS epg_cache_tables;
DROP TABLE IF EXISTS epg_cache_rows;
CREATE VIEW epg_cache_hook AS SELECT '{"format":1,"ignored":[],"tables":[{"name":"channel","rows":null},{"name":"programme","rows":{"scope":["channel_id"],"time":["start","stop"]}}]}' AS watch_list;
CREATE TABLE epg_cache_tables (id INTEGER PRIMARY KEY, token);
INSERT INTO epg_cache_tables VALUES (0, random());
INSERT INTO epg_cache_tables VALUES (1, random());
CREATE TABLE epg_cache_rows (id INTEGER PRIMARY KEY, token, table_id, cell_1, cell_2, cell_3, cell_4, cell_5, cell_6);
INSERT INTO epg_cache_rows (token) VALUES (random());
CREATE TRIGGER epg_cache_0_insert AFTER INSERT ON "channel" BEGIN UPDATE epg_cache_tables SET token = random() WHERE id = 0; END;
CREATE TRIGGER epg_cache_0_update AFTER UPDATE ON "channel" BEGIN UPDATE epg_cache_tables SET token = random() WHERE id = 0; END;
CREATE TRIGGER epg_cache_0_delete AFTER DELETE ON "channel" BEGIN UPDATE epg_cache_tables SET token = random() WHERE id = 0; END;
CREATE TRIGGER epg_cache_1_insert AFTER INSERT ON "programme" BEGIN UPDATE epg_cache_tables SET token = random() WHERE id = 1; END;
CREATE TRIGGER epg_cache_1_update AFTER UPDATE ON "programme" BEGIN UPDATE epg_cache_tables SET token = random() WHERE id = 1; END;
CREATE TRIGGER epg_cache_1_delete AFTER DELETE ON "programme" BEGIN UPDATE epg_cache_tables SET token = random() WHERE id = 1; END;
CREATE TRIGGER epg_cache_1_rows_before_insert BEFORE INSERT ON "programme" WHEN (SELECT (SELECT 1 FROM "programme" WHERE "_rowid_" = NEW."_rowid_" COLLATE "BINARY") FROM (SELECT x'' AS "channel_id", x'' AS "start", x'' AS "stop") AS NEW) BEGIN
    INSERT INTO epg_cache_rows (token, table_id, cell_1, cell_2, cell_3) SELECT random(), 1,
        (SELECT CASE WHEN length(CAST("channel_id" AS BLOB)) > 255 THEN x'' ELSE "channel_id" END FROM "programme" WHERE "_rowid_" = NEW."_rowid_" COLLATE "BINARY"),
        (SELECT CASE WHEN length(CAST("start" AS BLOB)) > 255 THEN x'' ELSE "start" END FROM "programme" WHERE "_rowid_" = NEW."_rowid_" COLLATE "BINARY"),
        (SELECT CASE WHEN length(CAST("stop" AS BLOB)) > 255 THEN x'' ELSE "stop" END FROM "programme" WHERE "_rowid_" = NEW."_rowid_" COLLATE "BINARY")
    FROM (SELECT x'' AS "channel_id", x'' AS "start", x'' AS "stop") AS NEW WHERE (SELECT 1 FROM "programme" WHERE "_rowid_" = NEW."_rowid_" COLLATE "BINARY");
    DELETE FROM epg_cache_rows WHERE id <= (SELECT max(id) FROM epg_cache_rows) - 65536;
END;
CREATE TRIGGER epg_cache_1_rows_before_update BEFORE UPDATE ON "programme" BEGIN
    INSERT INTO epg_cache_rows (token, table_id, cell_1, cell_2, cell_3) SELECT random(), 1,
        (SELECT CASE WHEN length(CAST("channel_id" AS BLOB)) > 255 THEN x'' ELSE "channel_id" END FROM "programme" WHERE "_rowid_" = NEW."_rowid_" COLLATE "BINARY" AND NOT ("_rowid_" = OLD."_rowid_" COLLATE "BINARY")),
        (SELECT CASE WHEN length(CAST("start" AS BLOB)) > 255 THEN x'' ELSE "start" END FROM "programme" WHERE "_rowid_" = NEW."_rowid_" COLLATE "BINARY" AND NOT ("_rowid_" = OLD."_rowid_" COLLATE "BINARY")),
        (SELECT CASE WHEN length(CAST("stop" AS BLOB)) > 255 THEN x'' ELSE "stop" END FROM "programme" WHERE "_rowid_" = NEW."_rowid_" COLLATE "BINARY" AND NOT ("_rowid_" = OLD."_rowid_" COLLATE "BINARY"))
    FROM (SELECT x'' AS "channel_id", x'' AS "start", x'' AS "stop") AS NEW WHERE (SELECT 1 FROM "programme" WHERE "_rowid_" = NEW."_rowid_" COLLATE "BINARY" AND NOT ("_rowid_" = OLD."_rowid_" COLLATE "BINARY"));
    DELETE FROM epg_cache_rows WHERE id <= (SELECT max(id) FROM epg_cache_rows) - 65536;
END;
CREATE TRIGGER epg_cache_1_rows_after_insert AFTER INSERT ON "programme" BEGIN
    INSERT INTO epg_cache_rows (token, table_id, cell_1, cell_2, cell_3) SELECT random(), 1,
        (SELECT CASE WHEN length(CAST(NEW."channel_id" AS BLOB)) > 255 THEN x'' ELSE NEW."channel_id" END),
        (SELECT CASE WHEN length(CAST(NEW."start" AS BLOB)) > 255 THEN x'' ELSE NEW."start" END),
        (SELECT CASE WHEN length(CAST(NEW."stop" AS BLOB)) > 255 THEN x'' ELSE NEW."stop" END)
    FROM (SELECT x'' AS "channel_id", x'' AS "start", x'' AS "stop") AS NEW;
    DELETE FROM epg_cache_rows WHERE id <= (SELECT max(id) FROM epg_cache_rows) - 65536;
END;
CREATE TRIGGER epg_cache_1_rows_after_update AFTER UPDATE ON "programme" BEGIN
    INSERT INTO epg_cache_rows (token, table_id, cell_1, cell_2, cell_3) SELECT random(), 1,
        (SELECT CASE WHEN length(CAST(OLD."channel_id" AS BLOB)) > 255 THEN x'' ELSE OLD."channel_id" END),
        (SELECT CASE WHEN length(CAST(OLD."start" AS BLOB)) > 255 THEN x'' ELSE OLD."start" END),
        (SELECT CASE WHEN length(CAST(OLD."stop" AS BLOB)) > 255 THEN x'' ELSE OLD."stop" END)
    FROM (SELECT x'' AS "channel_id", x'' AS "start", x'' AS "stop") AS OLD;
    INSERT INTO epg_cache_rows (token, table_id, cell_1, cell_2, cell_3) SELECT random(), 1,
        (SELECT CASE WHEN length(CAST(NEW."channel_id" AS BLOB)) > 255 THEN x'' ELSE NEW."channel_id" END),
        (SELECT CASE WHEN length(CAST(NEW."start" AS BLOB)) > 255 THEN x'' ELSE NEW."start" END),
        (SELECT CASE WHEN length(CAST(NEW."stop" AS BLOB)) > 255 THEN x'' ELSE NEW."stop" END)
    FROM (SELECT x'' AS "channel_id", x'' AS "start", x'' AS "stop") AS NEW;
    DELETE FROM epg_cache_rows WHERE id <= (SELECT max(id) FROM epg_cache_rows) - 65536;
END;
CREATE TRIGGER epg_cache_1_rows_after_delete AFTER DELETE ON "programme" BEGIN
    INSERT INTO epg_cache_rows (token, table_id, cell_1, cell_2, cell_3) SELECT random(), 1,
        (SELECT CASE WHEN length(CAST(OLD."channel_id" AS BLOB)) > 255 THEN x'' ELSE OLD."channel_id" END),
        (SELECT CASE WHEN length(CAST(OLD."start" AS BLOB)) > 255 THEN x'' ELSE OLD."start" END),
        (SELECT CASE WHEN length(CAST(OLD."stop" AS BLOB)) > 255 THEN x'' ELSE OLD."stop" END)
    FROM (SELECT x'' AS "channel_id", x'' AS "start", x'' AS "stop") AS OLD;
    DELETE FROM epg_cache_rows WHERE id <= (SELECT max(id) FROM epg_cache_rows) - 65536;
END;
