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
mod sql;
mod survey;
mod switchover;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::future::try_join;
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{self, Instant},
};
use tokio_postgres::{AsyncMessage, Client};

pub(super) use self::connect::Settings;
use self::{
    ddl::DdlDetector,
    survey::{Kind, Named, Survey, Surveyor},
    switchover::ServerState,
};
use super::{
    Fault, Source,
    changes::{Changes, Extent},
    names::{Dialect, TableName},
};

/// How long a notification may take before the listener is asked whether it lives.
const PROBE: Duration = Duration::from_millis(1500);
const BETWEEN_REPAIRS: Duration = Duration::from_secs(1);
/// A repair waits for a table's writers, and those that come later wait behind it.
const REPAIR_TIME: Duration = Duration::from_millis(50);

/// A restore creates the triggers last, and fails if they are there already.
const IS_BEING_RESTORED: &str = "SELECT EXISTS (
    SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'pg_restore')";

pub(super) struct Session {
    changes: Changes,
    _listener: Client,
    /// Heartbeats come from a second connection: a pooler could hand one its own notification.
    control: Client,
    settings: Arc<Settings>,
    ddl: DdlDetector,
    surveyor: Surveyor,
    survey: Survey,
    definitions: BTreeSet<String>,
    /// Nobody else knows its name, so nobody can fake a heartbeat.
    channel: String,
    sent: u64,
    heard: watch::Receiver<u64>,
    next_repair: Instant,
    repairs: usize,
}

impl Source for Session {
    type Settings = Arc<Settings>;

    async fn connect(
        settings: &Arc<Settings>,
        changes: Changes,
        tasks: &mut JoinSet<Fault>,
    ) -> Result<Self, Fault> {
        let random = getrandom::u64().map_err(|error| Fault::Passing(error.to_string()))?;
        let (channel, (hear, mut heard)) = (format!("epg_cache_{random:x}"), watch::channel(0));
        let (own_channel, reporter) = (channel.clone(), changes.clone());
        let on_message = move |message| match message {
            AsyncMessage::Notification(it) if it.channel() == own_channel => {
                hear.send_replace(it.payload().parse().unwrap_or(0));
            }
            AsyncMessage::Notification(it) => report(&reporter, it.payload()),
            _ => {}
        };
        let (host, login) = settings.find_primary().await?;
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
                Fault::SetUp(reason.into())
            } else {
                Fault::Passing("notifications arrive late".into())
            });
        }
        // After the probe, since a pooler would leave these on other clients' connections.
        let options = "SET lock_timeout = 0; SET statement_timeout = '5s'; SET jit = off; SET synchronous_commit = local";
        control.batch_execute(options).await?;
        listener.batch_execute("SET idle_session_timeout = 0").await?;
        tasks.spawn(switchover::watch(ServerState::read(&control).await?, settings.clone()));
        Ok(Self {
            changes,
            _listener: listener,
            settings: settings.clone(),
            ddl: DdlDetector::new(&control).await?,
            surveyor: Surveyor::new(&control).await?,
            survey: Survey::default(),
            definitions: BTreeSet::new(),
            control,
            channel,
            sent: 1,
            heard,
            next_repair: Instant::now(),
            repairs: 0,
        })
    }

    async fn heartbeat(&mut self) -> Result<Option<String>, Fault> {
        let is_still_primary = switchover::check(&self.control, &self.settings);
        if try_join(self.ddl.has_changed(&self.control), is_still_primary).await?.0 {
            self.survey().await?;
        }
        if self.survey.repairable().next().is_some() && Instant::now() >= self.next_repair {
            self.next_repair = Instant::now() + BETWEEN_REPAIRS;
            // The last survey may have fallen in the middle of a `hook uninstall`.
            self.survey_if_changed().await?;
            self.repair().await;
            self.survey_if_changed().await?;
        }
        self.sent += 1;
        self.control.batch_execute(&notify(&self.channel, self.sent)).await?;
        let heard = self.heard.wait_for(|&number| number == self.sent).await;
        heard.map_err(|_| Fault::Passing("the connection was closed".into()))?;
        Ok(self.survey.problem())
    }
}

impl Session {
    async fn survey_if_changed(&mut self) -> Result<(), Fault> {
        if self.ddl.has_changed(&self.control).await? { self.survey().await } else { Ok(()) }
    }

    /// Looks at the catalog, and makes the cache agree with it.
    async fn survey(&mut self) -> Result<(), Fault> {
        let hooks = self.surveyor.hooks(&self.control).await?;
        let is_watched = |named: &Named| {
            named.kind == Kind::MaterializedView || hooks.iter().any(|hook| named.is_on(&hook.list))
        };
        self.survey = self.surveyor.survey(&self.control, is_watched).await?;
        let (catalog, held) = self.survey.to_catalog();
        // The hold comes first: a table that is new to the catalog may be one without a trigger.
        self.changes.hold(&held);
        self.changes.publish(catalog);

        // An entry does not say which views and functions it went through.
        let definitions = self.surveyor.definitions(&self.control).await?;
        if !self.definitions.is_subset(&definitions) {
            self.changes.invalidate(&Extent::All);
        }
        self.definitions = definitions;
        Ok(())
    }

    async fn repair(&mut self) {
        if connect::text(&self.control, IS_BEING_RESTORED).await.as_deref() != Ok("f") {
            return;
        }
        let broken: Vec<_> = self.survey.repairable().collect();
        let start = Instant::now();
        // In turn, so that a table which stays locked does not use up every round.
        for &(table, schema) in
            broken.iter().cycle().skip(self.repairs % broken.len().max(1)).take(broken.len())
        {
            self.repairs += 1;
            let limit = format!("SET LOCAL lock_timeout = {};", REPAIR_TIME.as_millis());
            let triggers = sql::create_triggers(table, schema);
            match self.control.batch_execute(&(limit + &triggers)).await {
                Ok(()) => tracing::info!("added the triggers to {}", table.name),
                Err(error) => {
                    tracing::debug!("cannot repair {} yet: {}", table.name, Fault::from(error))
                }
            }
            if start.elapsed() > REPAIR_TIME {
                break;
            }
        }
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
