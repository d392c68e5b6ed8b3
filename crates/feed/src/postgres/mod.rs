//! PostgreSQL: triggers send a table's name with NOTIFY, which arrives in commit order and only
//! once the commit is visible.
//!
//! A trigger can vanish without a word, with its table or alone, and a new table has none. So after
//! any DDL a heartbeat also surveys the catalog, drops what differs, holds what has no trigger, and
//! tries to add one.

mod connect;
mod coverage;
mod ddl;
pub mod hook;
mod introspection;
mod repair;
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
    introspection::{Kind, Named, Survey, Surveyor},
    repair::{QUIET, Repairs},
    server_role::RoleQuery,
    switchover::Candidate,
};
use super::{
    FeedError, Source,
    changes::{Changes, Extent},
    names::{Dialect, TableName},
};

/// How long a notification may take before the listener is asked whether it lives.
const PROBE: Duration = Duration::from_millis(1500);

pub(super) struct Session {
    changes: Changes,
    _listener: Client,
    /// Heartbeats come from a second connection: a pooler could hand one its own notification.
    control: Client,
    settings: Arc<Settings>,
    role: RoleQuery,
    ddl: DdlDetector,
    surveyor: Surveyor,
    survey: Survey,
    definitions: BTreeSet<String>,
    /// Nobody else knows its name, so nobody can fake a heartbeat.
    channel: String,
    sent: u64,
    heard: watch::Receiver<u64>,
    repairs: Repairs,
}

impl Source for Session {
    type Settings = Arc<Settings>;

    async fn connect(
        settings: &Arc<Settings>,
        changes: Changes,
        tasks: &mut JoinSet<FeedError>,
    ) -> Result<Self, FeedError> {
        let random = getrandom::u64().map_err(|error| FeedError::Transient(error.to_string()))?;
        let (channel, (hear, mut heard)) = (format!("epg_cache_{random:x}"), watch::channel(0));
        let (own_channel, reporter) = (channel.clone(), changes.clone());
        let on_message = move |message| match message {
            AsyncMessage::Notification(it) if it.channel() == own_channel => {
                hear.send_replace(it.payload().parse().unwrap_or(0));
            }
            AsyncMessage::Notification(it) => report(&reporter, it.payload()),
            _ => {}
        };
        let Candidate { host, login, role, .. } = switchover::find_primary(settings).await?;
        let listener = connect::drive(login, tasks, on_message)?;
        let control = connect::drive(settings.log_in_to(host).await?, tasks, drop)?;
        if connect::text(&control, "SELECT pg_is_in_recovery()").await? == "t" {
            return Err(connect::standby());
        }
        listener.batch_execute(&format!("LISTEN {}; LISTEN {channel}", sql::CHANNEL)).await?;
        control.batch_execute(&notify(&channel, 1)).await?;
        if time::timeout(PROBE, heard.changed()).await.is_err() {
            // A server sends what is pending before it answers. Had it been only slow, it is here now.
            listener.batch_execute("SELECT 1").await?;
            return Err(if *heard.borrow() == 0 {
                let reason = "notifications do not arrive, as behind PgBouncer in transaction mode; \
                    connect directly, or in session mode";
                FeedError::Config(reason.into())
            } else {
                FeedError::Transient("notifications arrive late".into())
            });
        }
        // After the probe, since a pooler would leave these on other clients' connections.
        let options = "SET lock_timeout = 0; SET statement_timeout = '5s'; SET jit = off; SET synchronous_commit = local";
        control.batch_execute(options).await?;
        listener.batch_execute("SET idle_session_timeout = 0").await?;
        tasks.spawn(switchover::watch(role, settings.clone()));
        Ok(Self {
            changes,
            _listener: listener,
            settings: settings.clone(),
            role: RoleQuery::new(&control).await?,
            ddl: DdlDetector::new(&control).await?,
            surveyor: Surveyor::new(&control).await?,
            survey: Survey::default(),
            definitions: BTreeSet::new(),
            control,
            channel,
            sent: 1,
            heard,
            repairs: Repairs::default(),
        })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, FeedError> {
        let checks = try_join(self.role.ask(&self.control), self.ddl.has_changed(&self.control));
        let (role, has_changed) = checks.await?;
        switchover::check(role, &self.settings).await?;
        if has_changed {
            self.survey().await?;
        }
        if self.repairs.begin_round(&self.survey) {
            if has_changed {
                time::sleep(QUIET).await;
            }
            let is_quiet = !self.survey_if_changed().await?;
            self.repairs.run(&self.control, &self.survey, is_quiet).await;
            self.survey_if_changed().await?;
        }
        self.sent += 1;
        self.control.batch_execute(&notify(&self.channel, self.sent)).await?;
        let heard = self.heard.wait_for(|&number| number == self.sent).await;
        heard.map_err(|_| connect::closed())?;
        Ok(self.survey.problem(self.repairs.failure.as_ref()))
    }
}

impl Session {
    async fn survey_if_changed(&mut self) -> Result<bool, FeedError> {
        let has_changed = self.ddl.has_changed(&self.control).await?;
        if has_changed {
            self.survey().await?;
        }
        Ok(has_changed)
    }

    /// Looks at the catalog, and makes the cache agree with it.
    async fn survey(&mut self) -> Result<(), FeedError> {
        let (client, surveyor) = (&self.control, &self.surveyor);
        let read = async {
            let (hooks, names) = (surveyor.hooks(client).await?, surveyor.names(client).await?);
            let mut watched = BTreeSet::from_iter(
                hooks.iter().flat_map(|hook| introspection::tables_on(&hook.list, &names)),
            );
            let is_materialized = |named: &&Named| named.kind == Kind::MaterializedView;
            watched.extend(names.iter().filter(is_materialized).map(|view| view.name.clone()));
            let mut survey = surveyor.survey(client, names, &watched).await?;
            survey.excluded = hooks.into_iter().flat_map(|hook| hook.list.excluded).collect();
            Ok((survey, surveyor.definitions(client).await?))
        };
        let definitions;
        (self.survey, definitions) = self.ddl.take_baseline_with(client, read).await?;
        let (catalog, held) = self.survey.to_catalog();
        // The hold comes first: a table that is new to the catalog may be one without a trigger.
        self.changes.hold(&held);
        self.changes.publish(catalog);

        // An entry does not say which views and functions it went through.
        if !self.definitions.is_subset(&definitions) {
            self.changes.invalidate(&Extent::All);
        }
        self.definitions = definitions;
        Ok(())
    }
}

/// Its commit need not wait for the disk or a standby.
fn notify(channel: &str, number: u64) -> String {
    format!("SET LOCAL synchronous_commit = off; NOTIFY {channel}, '{number}'")
}

/// Anyone may send a payload, and all that it can do is drop entries. One that names no table of
/// the catalog is passed over: if the catalog is behind, the next survey drops that table.
fn report(changes: &Changes, payload: &str) {
    if let (Some(catalog), Some((Some(schema), name))) =
        (changes.catalog(), Dialect::Postgres.parse(payload))
    {
        changes.invalidate(&catalog.changed_by(&TableName { schema, name }).collect());
    }
}
