//! The blocking client's calls, each begun and left for Python to finish.

use std::cell::Cell;

use epg_cache_client::{
    self as client, Error, Invalidation, PutOutcome, Status,
    binding::{self, Loads},
    blocking,
};
use pyo3::{prelude::*, types::PyBytes};

use crate::{
    call::{Call, Reply, Ticket, Work},
    entry::{Entry, labels},
    exception,
    key::Key,
};

thread_local! {
    /// A hit is checked before it becomes `bytes`, and so passes through here.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[pyclass(frozen, module = "epg_cache._native")]
pub struct Connection(blocking::Client);

impl Connection {
    fn begin<F>(&self, call: impl FnOnce(client::Client) -> F + Send + 'static) -> Call
    where
        F: Future<Output = Result<Reply, Error>> + Send,
    {
        Call::new(Work::Plain(binding::Call::new(&self.0, call)))
    }
}

fn nothing((): ()) -> Reply {
    Reply::Value(None)
}

fn unwrapped(keys: &[Py<Key>]) -> Vec<client::Key> {
    keys.iter().map(|key| key.get().0.clone()).collect()
}

#[pymethods]
impl Connection {
    #[new]
    fn new(address: &str, options: &str) -> PyResult<Self> {
        binding::open(address, options).map(Self).map_err(exception)
    }

    fn peek<'py>(&self, py: Python<'py>, key: &Bound<'_, Key>) -> Option<Bound<'py, PyBytes>> {
        let mut value = SCRATCH.take();
        let hit =
            binding::peek(&self.0, &key.get().0, &mut value).then(|| PyBytes::new(py, &value));
        SCRATCH.set(value);
        hit
    }

    fn take_warning(&self) -> Option<String> {
        binding::take_warning(&self.0)
    }

    fn status(&self) -> Call {
        self.begin(async |it| {
            Ok(Reply::Status(match it.status() {
                Status::Direct => ("direct", String::new()),
                Status::Remote(reason) => ("remote", reason),
                Status::Unavailable(reason) => ("unavailable", reason),
                other => ("unavailable", other.to_string()),
            }))
        })
    }

    fn new_ticket(&self) -> Call {
        self.begin(async |it| Ok(Reply::Ticket(Ticket(binding::new_ticket(&it).await))))
    }

    fn with_ticket(&self, ticket: &Bound<'_, Ticket>) -> Self {
        Self(self.0.with_ticket(ticket.get().0.clone()))
    }

    fn get(&self, key: &Bound<'_, Key>) -> Call {
        let key = key.get().0.clone();
        self.begin(async move |it| it.get(&key).await.map(Reply::Value))
    }

    fn get_batch(&self, keys: Vec<Py<Key>>) -> Call {
        let keys = unwrapped(&keys);
        self.begin(async move |it| it.get_batch(&keys).await.map(Reply::Values))
    }

    fn load(&self, keys: Vec<Py<Key>>, waits_for_others: bool) -> Call {
        Call::new(Work::Loads(Loads::new(&self.0, unwrapped(&keys), waits_for_others)))
    }

    fn put(&self, key: &Bound<'_, Key>, value: &Bound<'_, PyAny>) -> PyResult<Call> {
        let (key, entry) = (key.get().0.clone(), Entry::from_value(value)?);
        Ok(self.begin(async move |it| {
            let outcome = match it.put(&key, entry).await? {
                PutOutcome::Stored => "stored",
                PutOutcome::Overtaken => "overtaken",
                PutOutcome::Suspended => "suspended",
                _ => "declined",
            };
            Ok(Reply::Text(outcome.into()))
        }))
    }

    fn invalidate(
        &self,
        keys: Vec<Py<Key>>,
        pages: Vec<u32>,
        functions: Vec<(u32, u32)>,
        tables: &Bound<'_, PyAny>,
        tags: &Bound<'_, PyAny>,
        all_tables: bool,
    ) -> PyResult<Call> {
        let mut what = unwrapped(&keys).iter().fold(Invalidation::new(), Invalidation::key);
        what = pages.into_iter().fold(what, Invalidation::page);
        what = functions.into_iter().fold(what, |it, (page, func)| it.function(page, func));
        what = labels(Some(tables))?.into_iter().fold(what, Invalidation::table);
        what = labels(Some(tags))?.into_iter().fold(what, Invalidation::tag);
        let what = if all_tables { what.all_tables() } else { what };
        Ok(self.begin(async |it| it.invalidate(what).await.map(nothing)))
    }

    fn invalidate_all(&self) -> Call {
        self.begin(async |it| it.invalidate_all().await.map(nothing))
    }

    fn sync(&self) -> Call {
        self.begin(async |it| it.sync().await.map(nothing))
    }

    fn stats(&self) -> Call {
        self.begin(async |it| Ok(Reply::Text(serde_json::json!(it.stats().await?).to_string())))
    }

    fn members(&self) -> Call {
        self.begin(async |it| Ok(Reply::Text(serde_json::json!(it.members().await?).to_string())))
    }
}
