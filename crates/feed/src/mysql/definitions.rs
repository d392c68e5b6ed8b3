//! Describes the views and functions, which a query of a compared table may use too. No entry is
//! revalidated across a change of this description.
//!
//! The server lists only the objects on which our user has a privilege. Unless the grants are known
//! to show them all, the description therefore has the server's counts of the statements that could
//! replace one. Those counts start again with the server, so it has the server's identity too.

use std::sync::Once;

use mysql_async::{Conn, Error, prelude::Queryable};

/// A definition is empty if our user may not see it.
const VIEWS: &str = "
    SELECT concat(table_schema, '.', table_name), coalesce(view_definition, '') FROM information_schema.views
    WHERE table_schema NOT IN ('mysql', 'sys') ORDER BY 1";
const FUNCTIONS: &str = "
    SELECT concat(routine_schema, '.', routine_name), coalesce(routine_definition, concat(created, ' ', last_altered))
    FROM information_schema.routines WHERE routine_schema <> 'sys' AND routine_type = 'FUNCTION' ORDER BY 1";
const COUNTERS: &str = "SHOW GLOBAL STATUS WHERE variable_name IN
    ('Com_create_function', 'Com_drop_function', 'Com_create_view', 'Com_drop_view')";
/// A rename can swap two views, but far more often swaps two tables.
const RENAME_COUNTER: &str = "SHOW GLOBAL STATUS LIKE 'Com_rename_table'";

pub async fn describe(connection: &mut Conn, server_identity: &str) -> Result<String, Error> {
    let database: Option<String> = connection.query_first("SELECT DATABASE()").await?;
    let grants: Vec<String> = connection.query("SHOW GRANTS").await?;
    let is_granted =
        |privilege| has_grant(&grants, privilege, database.as_deref().unwrap_or_default());
    let mut parts: Vec<(String, String)> = connection.query(VIEWS).await?;
    let sees_views =
        is_granted("SELECT") && parts.iter().all(|(_, definition)| !definition.is_empty());
    parts.extend(connection.query(FUNCTIONS).await?);
    if !sees_views {
        parts.extend(connection.query(RENAME_COUNTER).await?);
    }
    if !(sees_views
        && is_granted("SHOW VIEW")
        && ["EXECUTE", "SHOW_ROUTINE"].into_iter().any(is_granted))
    {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            let causes = if sees_views { "" } else { " or a RENAME TABLE" };
            tracing::warn!(
                "MySQL may hide views or functions, so no entry outlasts a restart of the server{causes}; \
                 grant SELECT, SHOW VIEW and EXECUTE on the database to the daemon's user"
            );
        });
        parts.extend(connection.query(COUNTERS).await?);
        parts.push((server_identity.into(), String::new()));
    }
    Ok(format!("{parts:?}"))
}

/// Whether the lines of `SHOW GRANTS` plainly give a privilege on the whole database. A grant with
/// a wildcard is not recognised, which only makes the description more cautious.
fn has_grant(lines: &[String], privilege: &str, database: &str) -> bool {
    let grants = |line: &String| {
        let (privileges, rest) = line.strip_prefix("GRANT ")?.split_once(" ON ")?;
        let (target, _) = rest.split_once(" TO ")?;
        let is_on_database =
            target == "*.*" || target.replace("\\_", "_") == format!("`{database}`.*");
        let mut privileges = privileges.split(',').map(str::trim);
        Some(is_on_database && privileges.any(|name| [privilege, "ALL PRIVILEGES"].contains(&name)))
    };
    lines.iter().all(|line| !line.starts_with("REVOKE"))
        && lines.iter().any(|line| grants(line) == Some(true))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_grant_on_the_whole_database_counts() {
        for (lines, expected) in [
            ("GRANT SELECT, SHOW VIEW ON `tv_1`.* TO `tv`@`%`", true),
            ("GRANT USAGE ON *.* TO a\nGRANT ALL PRIVILEGES ON `tv\\_1`.* TO a", true),
            ("GRANT SHOW VIEW ON *.* TO a", true),
            ("GRANT SHOW VIEW ON *.* TO a\nREVOKE SHOW VIEW ON `tv_1`.* FROM a", false),
            ("GRANT SHOW VIEW ON `tv_1`.`tonight` TO a", false),
            ("GRANT SHOW VIEW ON `tv_2`.* TO a", false),
            ("GRANT SELECT ON `tv_1`.* TO a\nGRANT `SHOW VIEW` TO a", false),
        ] {
            let lines = Vec::from_iter(lines.lines().map(String::from));
            assert_eq!(has_grant(&lines, "SHOW VIEW", "tv_1"), expected, "{lines:?}");
        }
    }
}
