//! `get_or_load_batch` turned inside out: it tells its caller which key to load next.

use std::{
    future,
    sync::mpsc,
    task::{Context, Poll},
};

use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::Call;
use crate::{Entry, Error, Key, blocking};

pub enum Step {
    /// Load the key with this index, and [`Loads::supply`] the result.
    Load(usize),
    /// One value for each key. The puts have been answered, so the program may end in any way.
    Done(Vec<Vec<u8>>),
}

type Wanted = (usize, oneshot::Sender<Entry>);

/// If a loader fails, drop this, and another caller takes over at once.
pub struct Loads {
    call: Call<Vec<Vec<u8>>>,
    queue: mpsc::Receiver<Wanted>,
    current: Option<Wanted>,
}

impl Loads {
    /// A caller that blocks the very thread on which others may be loading must not wait for them.
    pub fn new(client: &blocking::Client, keys: Vec<Key>, waits_for_others: bool) -> Self {
        let (wanted, queue) = mpsc::channel();
        let loader = move |index: usize| {
            let (supply, supplied) = oneshot::channel();
            let _ = wanted.send((index, supply));
            supplied.map(|it| it.map_err(|_| Error::Invalid("the load was given up".into())))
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

    /// Gives the same [`Step::Load`] until that has been supplied.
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
