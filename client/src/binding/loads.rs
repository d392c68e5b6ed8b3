//! `get_or_load_batch` without a callback: the caller asks which key to load next, and then
//! supplies its value.

use std::{
    future,
    sync::mpsc,
    task::{Context, Poll},
};

use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::Call;
use crate::{Entry, Error, Key, blocking};

/// What the caller of [`Loads`] must do next.
pub enum Step {
    /// Load the key with this index, and [`Loads::supply`] the result.
    Load(usize),
    /// One value for each key. The puts have been answered, so the program may safely exit.
    Done(Vec<Vec<u8>>),
}

/// The index of a key to load, and the channel for its value.
type LoadRequest = (usize, oneshot::Sender<Entry>);

/// A batch load in progress. If a loader fails, drop this, so that another caller takes over at
/// once.
pub struct Loads {
    call: Call<Vec<Vec<u8>>>,
    queue: mpsc::Receiver<LoadRequest>,
    current: Option<LoadRequest>,
}

impl Loads {
    /// Pass false for `waits_for_others` if the caller blocks a thread on which other loaders may
    /// be running, such as an event loop's. Those loaders could not finish while it waited.
    pub fn new(client: &blocking::Client, keys: Vec<Key>, waits_for_others: bool) -> Self {
        let (requests, queue) = mpsc::channel();
        let loader = move |index: usize| {
            let (supply, supplied) = oneshot::channel();
            let _ = requests.send((index, supply));
            supplied
                .map(|result| result.map_err(|_| Error::Invalid("the load was given up".into())))
        };
        let call = Call::new(client, async move |mut client| {
            (client.waits_for_others, client.waits_for_puts) = (waits_for_others, true);
            match &keys[..] {
                [key] => Ok(vec![client.get_or_load(key, || loader(0)).await?]),
                keys => client.get_or_load_batch(keys, loader).await,
            }
        });
        Self { call, queue, current: None }
    }

    /// Returns the next step. The same [`Step::Load`] is repeated until its value has been
    /// supplied.
    pub fn poll_step(&mut self, context: &mut Context<'_>) -> Poll<Result<Step, Error>> {
        if let Poll::Ready(values) = self.call.poll_unpin(context) {
            return Poll::Ready(values.map(Step::Done));
        }
        self.current = self.current.take().or_else(|| self.queue.try_recv().ok());
        self.current
            .as_ref()
            .map_or(Poll::Pending, |(index, _)| Poll::Ready(Ok(Step::Load(*index))))
    }

    pub fn wait_for_step(&mut self) -> Result<Step, Error> {
        pollster::block_on(future::poll_fn(|context| self.poll_step(context)))
    }

    pub fn supply(&mut self, entry: Entry) -> Result<(), Error> {
        let none_wanted = || Error::Invalid("no value has been asked for".into());
        // If the call has failed meanwhile, the next step says why.
        let _ = self.current.take().ok_or_else(none_wanted)?.1.send(entry);
        Ok(())
    }
}
