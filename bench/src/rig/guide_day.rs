//! Simulates days of a programme guide's queries from a seed, and runs them through the real engine
//! with a simulated clock.
//!
//! The sizes, costs and shares are assumptions. They were not measured on a real portal.

use std::{cell::Cell, f64::consts::TAU, rc::Rc, time::Duration};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use epg_cache_arena::{Clock, Function, HintCollector, InstanceId, KeyRef, Moment, Ticket, Writer};
use epg_cache_engine::{
    Answer, Engine, Get, Lifetime, Lookup, MemoryPlan, Outcome, Policy, Put, Scope, Stats,
};
use rand::{
    RngExt, SeedableRng,
    rngs::{SmallRng, StdRng},
    seq::IndexedRandom,
};
use rand_distr::{Exp1, StandardNormal, Zipf};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
/// The viewers' mean number of reads in a second. The rate peaks at 21:00.
const MEAN_RATE: f64 = 18.0;
const PEAK_OVER_MEAN: f64 = 0.9;
const CRAWLER_RATE: f64 = 2.0;
const CHANNELS: u64 = 300;
const TITLES: u64 = 60_000;
/// The number of programmes on a channel, at two an hour, from a week ago to a week ahead.
const SLOTS: u64 = 14 * 48;
/// Each table, and the number of seconds between its changes.
const TABLE_CHANGE_PERIODS: [(&str, u64); 4] =
    [("channel", DAY), ("title", DAY), ("programme", 6 * HOUR), ("audience", 20)];
/// The number of seconds between corrections. Each one changes one channel's programmes.
const CORRECTION_PERIOD: u64 = 120;

struct Query {
    /// This query's share of the viewers' reads.
    share: f64,
    /// The median size of a result. Each key has its own size.
    bytes: f64,
    /// The median load time. Each load takes its own time.
    load_ms: f64,
    table: &'static str,
    subject: Subject,
}

#[derive(Clone, Copy)]
enum Subject {
    /// One of this many items, chosen by Zipf's law.
    Any(u64),
    /// A channel in the current five minutes. The entry expires at the end of them.
    Now,
    /// A channel in a time slot of this many seconds, usually one near the present.
    Near(u64),
}

const PROGRAMME: usize = 3;
const TITLE: usize = 4;
const QUERIES: [Query; 8] = {
    use Subject::{Any, Near, Now};
    const fn query(
        share: f64,
        bytes: f64,
        load_ms: f64,
        table: &'static str,
        subject: Subject,
    ) -> Query {
        Query { share, bytes, load_ms, table, subject }
    }
    [
        query(0.10, 6000.0, 3.0, "channel", Any(200)), // the channels of a package
        query(0.20, 400.0, 0.6, "programme", Now),     // now and next
        query(0.20, 5000.0, 4.0, "programme", Near(3 * HOUR)), // a row of the grid
        query(0.17, 1500.0, 0.5, "programme", Near(HOUR / 2)), // a programme's details
        query(0.15, 4000.0, 1.0, "title", Any(TITLES)), // a title on demand
        query(0.07, 800.0, 20.0, "title", Any(TITLES)), // titles like it
        query(0.03, 2500.0, 30.0, "programme", Any(20_000)), // a search
        query(0.08, 2000.0, 2.0, "audience", Any(TITLES)), // who is watching a title
    ]
};

#[derive(Clone, Default)]
struct SimulatedClock(Rc<Cell<Moment>>);

impl Clock for SimulatedClock {
    fn now(&self) -> Moment {
        self.0.get()
    }

    fn unix_ms(&self) -> u64 {
        self.now().0 / 1_000_000
    }
}

pub struct SimulationResult {
    pub database_time: Duration,
    pub stats: Stats,
}

/// An index into [`QUERIES`], and the query's params: a channel and a slot, or an item's number and
/// zero.
type Request = (usize, [u64; 2]);

struct Portal {
    engine: Engine<SimulatedClock>,
    /// The calls to this generator do not depend on hits or misses, so every run with the same seed
    /// gets the same requests.
    random: StdRng,
    filler: Bytes,
    crawled: u64,
    database_time: Duration,
}

pub fn simulate(
    seed: u64,
    days: u64,
    memory_bytes: usize,
    policy: Policy,
) -> Result<SimulationResult> {
    let plan = MemoryPlan::new(memory_bytes, policy).context("too little memory")?;
    let (mut random, clock) = (StdRng::seed_from_u64(seed), SimulatedClock::default());
    let writer = Writer::on_heap(plan.geometry, InstanceId(random.random()));
    let engine = Engine::new(plan, writer, HintCollector::on_heap().0, clock.clone());
    let filler = Bytes::from(vec![0; 200_000]);
    let mut portal = Portal { engine, random, filler, crawled: 0, database_time: Duration::ZERO };
    // Start at midnight after one week, so that viewers can look a week into the past.
    for second in 7 * DAY..(7 + days) * DAY {
        clock.0.set(Moment::PAST.after(Duration::from_secs(second)));
        portal.apply_changes(second);
        while portal.engine.maintain() {}
        let phase = TAU * ((second + 3 * HOUR) % DAY) as f64 / DAY as f64;
        let rate = CRAWLER_RATE + MEAN_RATE * (1.0 + PEAK_OVER_MEAN * phase.cos());
        for _ in 0..(rate + portal.random.random::<f64>()) as u32 {
            let is_crawler = portal.random.random_bool(CRAWLER_RATE / rate);
            let request = if is_crawler { portal.crawl(second) } else { portal.view(second)? };
            portal.serve(request, second)?;
        }
    }
    Ok(SimulationResult { database_time: portal.database_time, stats: portal.engine.stats() })
}

impl Portal {
    fn apply_changes(&mut self, second: u64) {
        for (table, period) in TABLE_CHANGE_PERIODS {
            if second % period == 4 * HOUR % period {
                self.engine.invalidate(&[Scope::Table(table)]);
            }
        }
        if second.is_multiple_of(CORRECTION_PERIOD) {
            let channel = self.random.random_range(1..=CHANNELS).to_string();
            self.engine.invalidate(&[Scope::Tag(&channel)]);
        }
    }

    /// Returns the crawler's next request. The crawler visits every title and every programme in
    /// turn.
    fn crawl(&mut self, second: u64) -> Request {
        self.crawled += 1;
        let (position, slot) = (self.crawled / 2, second / (HOUR / 2) - SLOTS / 2);
        match self.crawled % 2 {
            0 => (TITLE, [1 + position % TITLES, 0]),
            _ => (PROGRAMME, [1 + position / SLOTS % CHANNELS, slot + position % SLOTS]),
        }
    }

    fn view(&mut self, second: u64) -> Result<Request> {
        let indices: [_; QUERIES.len()] = std::array::from_fn(|index| index);
        let index = *indices.choose_weighted(&mut self.random, |&index| QUERIES[index].share)?;
        let mut rank = |count| anyhow::Ok(self.random.sample(Zipf::new(count as f64, 0.9)?) as u64);
        let params = match QUERIES[index].subject {
            Subject::Any(count) => [rank(count)?, 0],
            Subject::Now => [rank(CHANNELS)?, second / 300],
            Subject::Near(slot_seconds) => {
                let channel = rank(CHANNELS)?;
                // Most viewers look at the coming hours, and some at programmes that they have
                // missed.
                let mean_hours = if self.random.random_bool(0.8) { 2.0 } else { -24.0 };
                let hours = (mean_hours * self.random.sample::<f64, _>(Exp1)).max(-7.0 * 24.0);
                [channel, second.saturating_add_signed((hours * 3600.0) as i64) / slot_seconds]
            }
        };
        Ok((index, params))
    }

    fn serve(&mut self, (index, params): Request, second: u64) -> Result<()> {
        let spread = |random: f64, width: f64| (width * random.clamp(-4.0, 4.0)).exp();
        let query = &QUERIES[index];
        let load_ms = query.load_ms * spread(self.random.sample(StandardNormal), 0.5);
        let load = Duration::from_secs_f64(load_ms / 1e3);
        let (function, bytes) =
            (Function { page_id: 1, func_id: index as u32 }, params.map(u64::to_le_bytes));
        let key = KeyRef { function, params: bytes.as_flattened() };
        let get = Get { key, lease_request: None, waits: false, max_bytes: usize::MAX };
        let Lookup::Answered(Answer::Miss(ticket, _)) = self.engine.get(&get) else {
            return Ok(());
        };

        self.database_time += load;
        let mut key_random =
            SmallRng::seed_from_u64((index as u64) << 56 ^ params[0] << 32 ^ params[1]);
        let size = query.bytes * spread(key_random.sample(StandardNormal), 0.6);
        let value = self.filler.slice(..size as usize);
        let has_channel = !matches!(query.subject, Subject::Any(_));
        let put = Put {
            // The clock only advances in whole seconds, so backdate the ticket by the load time.
            ticket: Some(Ticket {
                issued: Moment(ticket.issued.0 - load.as_nanos() as u64),
                ..ticket
            }),
            tables: &[query.table.into()],
            tags: &Vec::from_iter(has_channel.then(|| params[0].to_string())),
            lifetime: matches!(query.subject, Subject::Now)
                .then_some(Lifetime::UntilUnixMs((second / 300 + 1) * 300_000)),
            ..Put::plain(key, &value)
        };
        ensure!(self.engine.put(put)? == Outcome::Stored, "a put was not stored");
        Ok(())
    }
}
