//! The stages of a batch: its keys are added, the missing ones are loaded, and its values are read.

use std::{
    cell::RefCell,
    mem,
    sync::{Arc, Weak},
};

use epg_cache_client::{
    Key, Loaded,
    binding::{LoadOptions, Loads, Step},
    blocking::Client,
};

use crate::boundary::{Code, Failure};

thread_local! {
    /// The loads that this thread has been asked for. They are weak references, because another
    /// thread may finish or free the batch.
    static LOADS: RefCell<Vec<Weak<()>>> = const { RefCell::new(Vec::new()) };
}

/// Whether this thread is running a loader, which is all that it does between two steps of a batch.
fn is_in_loader() -> bool {
    let any_running = |loads: &RefCell<Vec<Weak<()>>>| {
        let mut loads = loads.borrow_mut();
        loads.retain(|load| load.strong_count() > 0);
        !loads.is_empty()
    };
    LOADS.try_with(any_running).unwrap_or(false)
}

/// A set of keys that are looked up together. The caller loads the missing ones, one after another.
pub struct Batch(Stage);

pub struct Request {
    client: Client,
    pub keys: Vec<Key>,
    pub accept_previous: bool,
}

enum Stage {
    AddingKeys(Request),
    Loading {
        loads: Loads,
        /// Keeps this batch's item in [`LOADS`] alive.
        _in_loader: Arc<()>,
    },
    Done(Vec<Loaded>),
    Failed(String),
}

impl Batch {
    pub fn new(client: &Client, keys: Vec<Key>, accept_previous: bool) -> Self {
        Self(Stage::AddingKeys(Request { client: client.clone(), keys, accept_previous }))
    }

    pub fn request(&mut self) -> Result<&mut Request, Failure> {
        let Stage::AddingKeys(request) = &mut self.0 else {
            return Err(wrong_stage("has begun to load"));
        };
        Ok(request)
    }

    pub fn loads(&mut self) -> Result<&mut Loads, Failure> {
        let Stage::Loading { loads, .. } = &mut self.0 else {
            return Err(wrong_stage("has asked for no value"));
        };
        Ok(loads)
    }

    /// Returns the index of the next key to load, or `None` once every key has a value.
    pub fn next(&mut self) -> Result<Option<usize>, Failure> {
        if let Stage::AddingKeys(Request { client, keys, accept_previous }) = &mut self.0 {
            let options = LoadOptions {
                waits_for_others: true,
                is_in_loader: is_in_loader(),
                accept_previous: *accept_previous,
            };
            let (loads, _in_loader) = (Loads::new(client, mem::take(keys), options), Arc::new(()));
            let _ = LOADS.try_with(|loads| loads.borrow_mut().push(Arc::downgrade(&_in_loader)));
            self.0 = Stage::Loading { loads, _in_loader };
        }
        if let Stage::Loading { loads, .. } = &mut self.0 {
            self.0 = match loads.wait_for_step()? {
                Step::Load(index) => return Ok(Some(index)),
                Step::Done(values) => Stage::Done(values),
                Step::Failed(reason) => Stage::Failed(reason),
            };
        }
        match &self.0 {
            Stage::Failed(reason) => Err(Failure(Code::LoaderFailed, reason.clone())),
            _ => Ok(None),
        }
    }

    pub fn value(&mut self, index: usize) -> Result<&mut Loaded, Failure> {
        let Stage::Done(values) = &mut self.0 else { return Err(wrong_stage("is not done")) };
        values.get_mut(index).ok_or_else(|| wrong_stage(&format!("has no key {index}")))
    }
}

fn wrong_stage(why: &str) -> Failure {
    Failure::invalid(format!("the batch {why}"))
}
