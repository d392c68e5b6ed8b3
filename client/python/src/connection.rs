//! The client's calls. Each method starts a call, and returns a [`Call`] for Python to poll.

use std::cell::Cell;

use epg_cache_client::{
    self as client, Error, Invalidation, PutOutcome, Status,
    binding::{self, LoadOptions, Loads},
    blocking,
};
use pyo3::{prelude::*, types::PyBytes};

use crate::{
    call::{Call, Reply, Ticket, Work},
    entry::{Entry, label_names},
    key::Key,
    rows::Rows,
    to_exception,
};

thread_local! {
    /// A value is copied here first, because a direct read can be validated only after the copy.
    /// Only then does it become `bytes`.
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

fn to_none((): ()) -> Reply {
    Reply::Value(None)
}

fn to_client_keys(keys: &[Py<Key>]) -> Vec<client::Key> {
    keys.iter().map(|key| key.get().0.clone()).collect()
}

#[pymethods]
impl Connection {
    #[new]
    fn new(address: &str, options: &str) -> PyResult<Self> {
        binding::open(address, options).map(Self).map_err(to_exception)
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
        self.begin(async |client| {
            Ok(Reply::Status(match client.status() {
                Status::Direct => ("direct", String::new()),
                Status::Remote(reason) => ("remote", reason),
                Status::Unavailable(reason) => ("unavailable", reason),
                other => ("unavailable", other.to_string()),
            }))
        })
    }

    fn new_ticket(&self) -> Call {
        self.begin(async |client| Ok(Reply::Ticket(Ticket(binding::new_ticket(&client).await))))
    }

    fn with_ticket(&self, ticket: &Bound<'_, Ticket>) -> Self {
        Self(self.0.with_ticket(ticket.get().0.clone()))
    }

    fn get(&self, key: &Bound<'_, Key>) -> Call {
        let key = key.get().0.clone();
        self.begin(async move |client| client.get(&key).await.map(Reply::Value))
    }

    fn get_batch(&self, keys: Vec<Py<Key>>) -> Call {
        let keys = to_client_keys(&keys);
        self.begin(async move |client| client.get_batch(&keys).await.map(Reply::Values))
    }

    #[pyo3(signature = (keys, waits_for_others, is_in_loader=false, accept_previous=false))]
    fn load(
        &self,
        keys: Vec<Py<Key>>,
        waits_for_others: bool,
        is_in_loader: bool,
        accept_previous: bool,
    ) -> Call {
        let options = LoadOptions { waits_for_others, is_in_loader, accept_previous };
        Call::new(Work::Loads(Loads::new(&self.0, to_client_keys(&keys), options)))
    }

    fn put(&self, key: &Bound<'_, Key>, value: &Bound<'_, PyAny>) -> PyResult<Call> {
        let (key, entry) = (key.get().0.clone(), Entry::from_value(value)?);
        Ok(self.begin(async move |client| {
            let outcome = match client.put(&key, entry).await? {
                PutOutcome::Stored => "stored",
                PutOutcome::Overtaken => "overtaken",
                PutOutcome::Suspended => "suspended",
                _ => "declined",
            };
            Ok(Reply::Text(outcome.into()))
        }))
    }

    #[expect(clippy::too_many_arguments, reason = "they are the keywords of `Client.invalidate`")]
    fn invalidate(
        &self,
        keys: Vec<Py<Key>>,
        pages: Vec<u32>,
        functions: Vec<(u32, u32)>,
        tables: &Bound<'_, PyAny>,
        rows: &Bound<'_, PyAny>,
        tags: &Bound<'_, PyAny>,
        all_tables: bool,
    ) -> PyResult<Call> {
        let mut invalidation =
            to_client_keys(&keys).iter().fold(Invalidation::new(), Invalidation::key);
        invalidation = pages.into_iter().fold(invalidation, Invalidation::page);
        invalidation = functions
            .into_iter()
            .fold(invalidation, |invalidation, (page, func)| invalidation.function(page, func));
        invalidation =
            label_names(Some(tables))?.into_iter().fold(invalidation, Invalidation::table);
        invalidation =
            Rows::list_from(Some(rows))?.into_iter().fold(invalidation, Invalidation::rows);
        invalidation = label_names(Some(tags))?.into_iter().fold(invalidation, Invalidation::tag);
        let invalidation = if all_tables { invalidation.all_tables() } else { invalidation };
        Ok(self.begin(async |client| client.invalidate(invalidation).await.map(to_none)))
    }

    fn invalidate_all(&self) -> Call {
        self.begin(async |client| client.invalidate_all().await.map(to_none))
    }

    fn sync(&self) -> Call {
        self.begin(async |client| client.sync().await.map(to_none))
    }

    fn stats(&self) -> Call {
        self.begin(async |client| {
            Ok(Reply::Text(serde_json::json!(client.stats().await?).to_string()))
        })
    }

    fn members(&self) -> Call {
        self.begin(async |client| {
            Ok(Reply::Text(serde_json::json!(client.members().await?).to_string()))
        })
    }
}
