//! Describes the views, functions, policies and types, which a query of a compared table may use
//! too. No entry is revalidated across a change of this description. It has no OIDs, so it stays the
//! same when a dump is restored.

use std::collections::HashMap;

use tokio_postgres::{
    Client, Error,
    types::{Oid, Type},
};

/// Each view comes with its version, and with the present names of the relations that it reads.
const VIEWS: &str = "
    SELECT c.oid, concat(c.xmin, ' ', r.xmin), concat_ws(' ', c.oid::regclass, reloptions, ARRAY(
        SELECT DISTINCT refobjid::regclass::text FROM pg_depend
        WHERE (classid, objid, refclassid) = ('pg_rewrite'::regclass, r.oid, 'pg_class'::regclass) ORDER BY 1
    )) AS description
    FROM pg_class c JOIN pg_rewrite r ON ev_class = c.oid AND rulename = '_RETURN'
    WHERE c.oid >= 16384 AND relkind = 'v' AND relpersistence <> 't' ORDER BY description";
const VIEW_HASH: &str = "SELECT hashtextextended(coalesce(pg_get_viewdef($1), ''), 0)";

const OTHERS_HASH: &str = "
    SELECT coalesce(sum(hashtextextended(definition, 0)), 0)::text FROM (
        SELECT CASE prokind
            WHEN 'a' THEN concat_ws(' ', p.oid::regprocedure, aggtransfn, aggfinalfn, agginitval)
            ELSE pg_get_functiondef(p.oid) END AS definition
        FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace LEFT JOIN pg_aggregate ON aggfnoid = p.oid
        WHERE p.oid >= 16384 AND prokind <> 'p' AND prorettype <> 'trigger'::regtype AND nspname !~ '^pg_temp'
        UNION ALL SELECT concat_ws(' ', polrelid::regclass, polcmd, polpermissive, polroles::regrole[], pg_get_expr(polqual, polrelid))
        FROM pg_policy WHERE polrelid = ANY ($1::text[]::regclass[])
        UNION ALL SELECT concat_ws(' ', oid::regclass, relrowsecurity, relforcerowsecurity)
        FROM pg_class WHERE oid = ANY ($1::text[]::regclass[])
        UNION ALL SELECT concat_ws(' ', enumtypid::regtype, rank() OVER (PARTITION BY enumtypid ORDER BY enumsortorder), enumlabel)
        FROM pg_enum
        UNION ALL SELECT concat_ws(' ', c.oid::regclass, attnum, attname, format_type(atttypid, atttypmod))
        FROM pg_class c JOIN pg_attribute ON attrelid = c.oid WHERE c.oid >= 16384 AND relkind = 'c'
    ) AS definitions";

#[derive(Default)]
pub struct Definitions {
    /// The hash of each view's query, by its OID and version. Reading a query locks all the tables in
    /// it, so one that is being imported into would hold up the scans of every other.
    view_hashes: HashMap<(Oid, String), i64>,
}

impl Definitions {
    /// `tables` are the quoted names of the tables whose policies count.
    pub async fn describe(&mut self, client: &Client, tables: &[String]) -> Result<String, Error> {
        let (mut description, mut current) = (String::new(), HashMap::new());
        for row in client.query_typed(VIEWS, &[]).await? {
            let view: (Oid, String) = (row.try_get(0)?, row.try_get(1)?);
            let hash = match self.view_hashes.get(&view) {
                Some(&hash) => hash,
                None => {
                    client.query_typed_one(VIEW_HASH, &[(&view.0, Type::OID)]).await?.try_get(0)?
                }
            };
            description += &format!("{} {hash}\n", row.try_get::<_, &str>(2)?);
            current.insert(view, hash);
        }
        self.view_hashes = current;
        let others = client.query_typed_one(OTHERS_HASH, &[(&tables, Type::TEXT_ARRAY)]).await?;
        Ok(description + others.try_get(0)?)
    }
}
