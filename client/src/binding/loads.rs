//! `get_or_load_batch` without a callback: the caller asks which key to load next, and then
//! supplies its value or reports a failure.

use std::{
    future,
    sync::{Arc, Weak, mpsc},
    task::{Context, Poll},
};

use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::Call;
use crate::{Entry, Error, Key, Loaded, blocking, connection::Caller, previous::Previous};

/// What the caller of [`Loads`] must do next.
pub enum Step {
    /// Load the key with this index, and [`Loads::supply`] the result or [`Loads::fail`].
    Load(usize),
    /// One value for each key. The puts have been answered, so the program may safely exit.
    Done(Vec<Loaded>),
    /// No value stands in for the latest failed load, whose reason this is. The batch is over.
    Failed(String),
}

#[derive(Clone, Copy)]
pub struct LoadOptions {
    /// False if the caller blocks a thread on which other loaders may be running, such as an event
    /// loop's. Those loaders could not finish while it waited.
    pub waits_for_others: bool,
    /// Whether the caller is itself a loader, whose waits must not follow renewals.
    pub is_in_loader: bool,
    pub accept_previous: bool,
}

/// The index of a key to load, and the channel for its value or the reason for its failure.
type LoadRequest = (usize, oneshot::Sender<Result<Entry, Arc<String>>>);

/// A batch load in progress. Dropping it lets other callers take over at once.
pub struct Loads {
    call: Call<Step>,
    queue: mpsc::Receiver<LoadRequest>,
    current: Option<LoadRequest>,
    /// The latest failure. The call drops it once it has found a value to stand in.
    failure: Weak<String>,
}

impl Loads {
    pub fn new(client: &blocking::Client, keys: Vec<Key>, options: LoadOptions) -> Self {
        let (requests, queue) = mpsc::channel();
        let loader = move |index: usize| {
            let (supply, supplied) = oneshot::channel();
            let _ = requests.send((index, supply));
            supplied.map(|result| {
                result.unwrap_or_else(|_| Err(Arc::new("the load was given up".to_owned())))
            })
        };
        let previous = if options.accept_previous { Previous::accept() } else { Previous::Refuse };
        let call = Call::new(client, async move |mut client| {
            client.waits_for_others = options.waits_for_others;
            client.is_in_foreign_loader = options.is_in_loader;
            client.waits_for_puts = true;
            let result = match &keys[..] {
                [key] => client.load_one(key, || loader(0), previous).await.map(|one| vec![one]),
                keys => client.load_batch(keys, loader, previous).await,
            };
            Ok(result.map_or_else(|reason| Step::Failed(reason.to_string()), Step::Done))
        });
        Self { call, queue, current: None, failure: Weak::new() }
    }

    /// Returns the next step. The same [`Step::Load`] is repeated until its value has been
    /// supplied.
    pub fn poll_step(
        &mut self,
        context: &mut Context<'_>,
        caller: Caller,
    ) -> Poll<Result<Step, Error>> {
        match self.call.connection() {
            Some(connection) => connection.drive(caller, || self.next_step(context)),
            None => self.next_step(context),
        }
    }

    fn next_step(&mut self, context: &mut Context<'_>) -> Poll<Result<Step, Error>> {
        if let ready @ Poll::Ready(_) = self.call.poll_work(context) {
            return ready;
        }
        // Start no other loader while a failure may still end the batch.
        if self.failure.strong_count() > 0 {
            return Poll::Pending;
        }
        self.current = self.current.take().or_else(|| self.queue.try_recv().ok());
        self.current
            .as_ref()
            .map_or(Poll::Pending, |(index, _)| Poll::Ready(Ok(Step::Load(*index))))
    }

    pub fn wait_for_step(&mut self) -> Result<Step, Error> {
        pollster::block_on(future::poll_fn(|context| self.poll_step(context, Caller::MayBlock)))
    }

    /// Whether a [`Step::Load`] still awaits its value or its failure.
    pub fn awaits_value(&self) -> bool {
        self.current.is_some()
    }

    pub fn supply(&mut self, entry: Entry) -> Result<(), Error> {
        self.answer(Ok(entry))
    }

    /// Reports that the loader has failed. The next step is [`Step::Failed`], unless the previous
    /// value is accepted and stands in.
    pub fn fail(&mut self, reason: String) -> Result<(), Error> {
        let reason = Arc::new(reason);
        self.answer(Err(reason.clone()))?;
        self.failure = Arc::downgrade(&reason);
        Ok(())
    }

    fn answer(&mut self, result: Result<Entry, Arc<String>>) -> Result<(), Error> {
        let none_wanted = || Error::Invalid("no value has been asked for".into());
        // If the call has failed meanwhile, the next step says why.
        let _ = self.current.take().ok_or_else(none_wanted)?.1.send(result);
        Ok(())
    }
}
