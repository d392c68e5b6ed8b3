//! The queries with which `introspection` reads PostgreSQL's catalog.

/// The last column says whether the function that reports rows is there too, with the same owner.
pub const HOOKS: &str = "
    SELECT nspname::text, coalesce(obj_description(p.oid, 'pg_proc'), ''), pg_function_is_visible(p.oid),
        EXISTS (SELECT FROM pg_proc rows WHERE rows.proname = $2 AND rows.pronargs = 0
            AND (rows.pronamespace, rows.proowner) = (p.pronamespace, p.proowner))
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE proname = $1 AND pronargs = 0 AND nspname !~ '^pg_temp' ORDER BY p.oid";

/// Lists the relations that users have created, which have an OID of 16384 or more. The sixth
/// column is `RelationInfo::is_standalone`: a partition is watched through its parent, and an
/// extension's tables are not the user's.
pub const ALL_RELATIONS: &str = "
    SELECT c.oid, nspname::text, relname::text, relkind::text, coalesce(pg_table_is_visible(c.oid), false),
        NOT (relispartition AND EXISTS (
            SELECT FROM pg_inherits JOIN pg_class parent ON parent.oid = inhparent
            WHERE inhrelid = c.oid AND parent.relnamespace = c.relnamespace
        )) AND c.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e'),
        relowner
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'm', 'v', 'f') AND relpersistence <> 't'";

/// Reads each watched table, its descendants, and all ancestors of those.
///
/// `tgtype` 60 means "after each INSERT, UPDATE, DELETE or TRUNCATE statement", and 29 means "after
/// each row". 4, 8, 16 and 32 each mean one of those four statements.
///
/// A catalog row's `xmin` changes whenever the row does. So the version reveals a
/// trigger that was disabled and enabled again, and each refresh of a materialized view.
/// User-defined types can nest, so the version of a table that uses any of them depends on them
/// all.
pub const INVOLVED_RELATIONS: &str = "
    WITH RECURSIVE watched(oid) AS (
        SELECT unnest($1::oid[])
        UNION SELECT inhrelid FROM pg_inherits JOIN watched ON inhparent = watched.oid
    ), involved(oid) AS (
        SELECT oid FROM watched
        UNION SELECT inhparent FROM pg_inherits JOIN involved ON inhrelid = involved.oid
    )
    SELECT c.oid, nspname::text, relname::text, relkind::text,
        c.oid IN (SELECT oid FROM watched) AS is_watched,
        coalesce(inherits.parents, '{}') AS parents,
        coalesce(ours.on_statements AND (ours.on_rows OR relkind = 'p'), false) AS has_triggers,
        concat_ws(' ', c.oid, c.xmin, relfilenode, ours.versions, by_row.versions, columns.versions,
            CASE WHEN columns.have_own_types
                THEN (SELECT sum(xmin::text::bigint) FROM (SELECT xmin FROM pg_enum UNION ALL
                    SELECT a.xmin FROM pg_class t JOIN pg_attribute a ON attrelid = t.oid WHERE t.relkind = 'c'
                ) AS parts) END,
            (SELECT sum(xmin::text::bigint) FROM pg_policy WHERE polrelid = c.oid),
            inherits.versions, n.xmin) AS version,
        CASE WHEN by_row.events = 60 AND (by_row.on_rows OR relkind = 'p') THEN by_row.id END AS row_columns_id,
        by_row.versions IS NOT NULL AS has_any_row_trigger,
        CASE WHEN $6 OR NOT coalesce(ours.on_statements AND ours.on_rows, false) THEN (
            SELECT home.nspname::text FROM pg_proc p JOIN pg_namespace home ON home.oid = pronamespace
            WHERE proname = $2 AND pronargs = 0 AND home.nspname !~ '^pg_temp'
            AND pg_has_role(relowner, 'USAGE') AND pg_has_role(proowner, relowner, 'USAGE')
            ORDER BY home.oid <> relnamespace, p.oid LIMIT 1) END AS repair_with
    FROM involved JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace,
    LATERAL (
        SELECT sum(xmin::text::bigint) AS versions, bool_or(atttypid >= 16384) AS have_own_types
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0
    ) AS columns,
    LATERAL (
        SELECT array_agg(inhparent) AS parents, sum(xmin::text::bigint) AS versions
        FROM pg_inherits WHERE inhrelid = c.oid
    ) AS inherits,
    LATERAL (
        SELECT bool_or(tgname = $3 AND tgtype = 60 AND tgenabled = 'A') AS on_statements,
            bool_or(tgname = $4 AND tgtype = 29 AND tgenabled IN ('R', 'A')) AS on_rows,
            string_agg(concat(t.xmin, '/', p.xmin), ' ' ORDER BY tgname) AS versions
        FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
        WHERE tgrelid = c.oid AND proname = $2 AND tgqual IS NULL AND tgattr = ''
    ) AS ours,
    LATERAL (
        SELECT bit_or(tgtype) FILTER (WHERE tgtype IN (4, 8, 16, 32) AND tgenabled = 'A') AS events,
            bool_or(tgtype = 29 AND tgenabled = 'R') AS on_rows,
            min(left(encode(tgargs, 'escape'), 8)) AS id,
            string_agg(concat(t.xmin, '/', p.xmin), ' ' ORDER BY tgname) AS versions
        FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
        WHERE tgrelid = c.oid AND proname = $5 AND tgqual IS NULL AND tgattr = ''
    ) AS by_row";

/// Lists users' views and functions. Each comes with a count of those that have its name, since a
/// new one may shadow it. Trigger functions are left out, because they cannot change a query's
/// result.
pub const DEFINITIONS: &str = "
    SELECT concat_ws(' ', 'view', c.oid, c.xmin, r.xmin, nspname, count(*) OVER (PARTITION BY relname))
    FROM pg_class c JOIN pg_rewrite r ON ev_class = c.oid JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid >= 16384 AND relkind = 'v' AND relpersistence <> 't'
    UNION ALL SELECT concat_ws(' ', 'function', p.oid, p.xmin, nspname, count(*) OVER (PARTITION BY proname))
    FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE p.oid >= 16384 AND prokind <> 'p' AND prorettype <> 'trigger'::regtype AND nspname !~ '^pg_temp'";
