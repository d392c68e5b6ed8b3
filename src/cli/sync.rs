//! `epg-cache sync`: waits until every change committed so far has reached the cache.

use super::{Failure, target::Target};

pub fn run(target: &Target) -> Result<(), Failure> {
    Ok(target.connect_without_waiting()?.sync()?)
}
