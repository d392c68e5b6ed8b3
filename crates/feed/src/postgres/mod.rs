//! Follows PostgreSQL through triggers that send the changed table's name, and its rows, with
//! NOTIFY.
//!
//! `epg-cache hook install` creates the triggers. Notifications arrive in commit order, and only
//! once the commit is visible, so each one can invalidate its table straight away.
//!
//! A session keeps two connections: the *listener* receives notifications, and the *control*
//! connection runs queries. A heartbeat sends a notification from the control connection and waits
//! for the listener to receive it. By then the notifications of all earlier commits have arrived.
//!
//! Triggers do not report DDL. A trigger can also disappear silently, alone or with its table, and
//! a new table has none. So after any DDL, a heartbeat reads PostgreSQL's catalog again. It
//! invalidates the tables that have changed, holds those that lack their triggers, and tries to add
//! the missing triggers.
//!
//! | module | job |
//! |---|---|
//! | `connect` | parses the URL, opens connections, and classifies the driver's errors |
//! | `switchover` | finds the primary, and notices when the URL leads to a different one |
//! | `server_role` | asks which server a connection has reached, and whether it accepts writes |
//! | `notifications` | invalidates the tables and rows that the triggers report |
//! | `ddl` | detects cheaply whether any definition may have changed |
//! | `introspection`, `catalog_sql` | read the watched tables and their triggers from PostgreSQL's catalog |
//! | `columns` | reads the columns of the tables that have a `[[table]]` |
//! | `coverage` | works out from that what each write invalidates, and which tables to hold |
//! | `scan`, `definitions` | read the rows of a compared table, and the views and functions |
//! | `repair` | adds missing triggers |
//! | `sql` | generates the hook's SQL, and parses its list of watched tables |
//! | `row_sql` | generates the part of the hook that reports changed rows |
//! | `hook` | plans and applies `hook install` and `hook uninstall` |

mod catalog_sql;
mod columns;
mod connect;
mod coverage;
mod ddl;
mod definitions;
pub mod hook;
mod introspection;
mod notifications;
mod repair;
mod row_sql;
mod scan;
mod server_role;
mod sql;
mod switchover;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::future::try_join;
use tokio::{sync::watch, task::JoinSet, time};
use tokio_postgres::{AsyncMessage, Client};

pub(super) use self::connect::Settings;
use self::{
    ddl::DdlDetector,
    introspection::{Introspector, Kind, RelationInfo, SchemaSnapshot},
    notifications::NotificationReader,
    repair::{QUIET_PERIOD, Repairs},
    server_role::ServerRoleQuery,
    switchover::Candidate,
};
use super::{
    FeedError, Source,
    changes::{ChangeSink, TableSet},
    compare::Scanner,
    ignored::Matcher,
    names::Dialect,
};

/// How long to wait for a session's first notification before checking whether the listener's
/// connection works.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);

pub(super) struct Session {
    sink: ChangeSink,
    _listener: Client,
    /// Heartbeats are sent from this second connection. A pooler could hand a connection its own
    /// notification, even though it loses those of other connections.
    control: Client,
    settings: Arc<Settings>,
    server: scan::FollowedServer,
    role_query: ServerRoleQuery,
    ddl: DdlDetector,
    introspector: Introspector,
    snapshot: SchemaSnapshot,
    /// The versions of the views and functions when the snapshot was taken.
    definitions: BTreeSet<String>,
    /// The channel for heartbeats. Its name is random, so no other client can fake a heartbeat.
    channel: String,
    last_sent: u64,
    last_received: watch::Receiver<u64>,
    repairs: Repairs,
}

impl Source for Session {
    type Settings = Arc<Settings>;

    async fn connect(
        settings: &Arc<Settings>,
        sink: ChangeSink,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Self, FeedError> {
        let random = getrandom::u64().map_err(|error| FeedError::Transient(error.to_string()))?;
        let channel = format!("epg_cache_{random:x}");
        let (received_sender, mut last_received) = watch::channel(0);
        let (heartbeat_channel, mut reader) =
            (channel.clone(), NotificationReader::new(sink.clone()));
        let on_message = move |message| {
            let AsyncMessage::Notification(notification) = message else { return };
            // A heartbeat names no table, but the reader must know that it came between two others.
            reader.read(&notification);
            if notification.channel() == heartbeat_channel {
                received_sender.send_replace(notification.payload().parse().unwrap_or(0));
            }
        };
        let Candidate { host, login, role, .. } = switchover::find_primary(settings).await?;
        let listener = connect::spawn_connection(login, tasks, on_message)?;
        let control = connect::spawn_connection(settings.log_in_to(host).await?, tasks, drop)?;
        if connect::query_text(&control, "SELECT pg_is_in_recovery()").await? == "t" {
            return Err(connect::standby_error());
        }
        listener
            .batch_execute(&format!(
                "LISTEN {}; LISTEN {}; LISTEN {channel}",
                sql::CHANNEL,
                row_sql::CHANNEL
            ))
            .await?;
        control.batch_execute(&heartbeat_sql(&channel, 1)).await?;
        if time::timeout(PROBE_TIMEOUT, last_received.changed()).await.is_err() {
            // The server sends pending notifications before it answers a query. So if the
            // notification was only slow, it has arrived when this query returns.
            listener.batch_execute("SELECT 1").await?;
            return Err(if *last_received.borrow() == 0 {
                let reason = "notifications do not arrive, as behind PgBouncer in transaction mode; \
                    connect directly, or in session mode";
                FeedError::Config(reason.into())
            } else {
                FeedError::Transient("notifications arrive late".into())
            });
        }
        // These are set only after the probe has passed, since a pooler in transaction mode would
        // leave them on connections that other clients use.
        let options = "SET lock_timeout = 0; SET statement_timeout = '5s'; SET jit = off; SET synchronous_commit = local";
        control.batch_execute(options).await?;
        listener.batch_execute("SET idle_session_timeout = 0").await?;
        let server = scan::FollowedServer { host, start_time: role.start_time.clone() };
        tasks.spawn(switchover::watch(role, settings.clone()));
        Ok(Self {
            sink,
            _listener: listener,
            settings: settings.clone(),
            server,
            role_query: ServerRoleQuery::new(&control).await?,
            ddl: DdlDetector::new(&control).await?,
            introspector: Introspector::new(&control).await?,
            snapshot: SchemaSnapshot::default(),
            definitions: BTreeSet::new(),
            control,
            channel,
            last_sent: 1,
            last_received,
            repairs: Repairs::default(),
        })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, FeedError> {
        let checks =
            try_join(self.role_query.run(&self.control), self.ddl.has_changed(&self.control));
        let (role, has_changed) = checks.await?;
        switchover::check(role, &self.settings).await?;
        if has_changed {
            self.reload_schema().await?;
        }
        if self.repairs.begin_round(&self.snapshot) {
            if has_changed {
                time::sleep(QUIET_PERIOD).await;
            }
            let is_quiet = !self.reload_schema_if_changed().await?;
            self.repairs.run(&self.control, &self.snapshot, is_quiet).await;
            self.reload_schema_if_changed().await?;
        }
        self.last_sent += 1;
        self.control.batch_execute(&heartbeat_sql(&self.channel, self.last_sent)).await?;
        let arrived = self.last_received.wait_for(|&number| number == self.last_sent).await;
        arrived.map_err(|_| connect::closed_error())?;
        Ok(self.snapshot.problem(self.repairs.last_error.as_ref()))
    }

    fn scanner(&self) -> Option<Box<dyn Scanner>> {
        Some(Box::new(scan::TableScanner::new(self.settings.clone(), self.server.clone())))
    }
}

impl Session {
    async fn reload_schema_if_changed(&mut self) -> Result<bool, FeedError> {
        let has_changed = self.ddl.has_changed(&self.control).await?;
        if has_changed {
            self.reload_schema().await?;
        }
        Ok(has_changed)
    }

    /// Reads PostgreSQL's catalog, and updates the cache's holds and catalog to match.
    async fn reload_schema(&mut self) -> Result<(), FeedError> {
        let (client, introspector) = (&self.control, &self.introspector);
        let read = async {
            let (hooks, all_relations) =
                (introspector.hooks(client).await?, introspector.all_relations(client).await?);
            let mut watched = BTreeSet::from_iter(
                hooks
                    .iter()
                    .flat_map(|hook| introspection::tables_watched_by(&hook.list, &all_relations)),
            );
            let is_materialized =
                |relation: &&RelationInfo| relation.kind == Kind::MaterializedView;
            watched
                .extend(all_relations.iter().filter(is_materialized).map(|view| view.name.clone()));
            // The daemon's own patterns also apply to tables that have triggers.
            let own = &self.sink.settings().ignored;
            let ignored = own.matcher(Dialect::Postgres);
            watched.retain(|table| !ignored.matches(table));
            let with_rows = || hooks.iter().filter(|hook| hook.has_rows_function);
            let repairs_rows = with_rows().next().is_some();
            let mut snapshot =
                introspector.snapshot(client, all_relations, &watched, repairs_rows).await?;
            with_rows().for_each(|hook| snapshot.want_row_triggers(&hook.schema, &hook.list.rows));
            snapshot.row_rules =
                columns::row_rules(client, &snapshot, &self.sink.settings().configs).await?;
            let patterns = hooks.iter().flat_map(|hook| &hook.list.ignored).chain(own.patterns());
            snapshot.ignored = Matcher::new(patterns, Dialect::Postgres);
            snapshot.excluded = hooks.into_iter().flat_map(|hook| hook.list.excluded).collect();
            Ok((snapshot, introspector.definitions(client).await?))
        };
        let definitions;
        (self.snapshot, definitions) = self.ddl.take_baseline_with(client, read).await?;
        let (catalog, held) = self.snapshot.to_catalog();
        // The hold comes first: a table that is new to the catalog may be one without a trigger.
        self.sink.hold(&held);
        self.sink.publish(catalog);

        // An entry does not record which views and functions its query used, so a change to any of
        // them invalidates all tables.
        if !self.definitions.is_subset(&definitions) {
            self.sink.invalidate(&TableSet::All);
        }
        self.definitions = definitions;
        Ok(())
    }
}

/// The SQL that sends a heartbeat. Its commit need not wait for the disk or a standby.
fn heartbeat_sql(channel: &str, number: u64) -> String {
    format!("SET LOCAL synchronous_commit = off; NOTIFY {channel}, '{number}'")
}
