//! `epg-cache sync`

use super::{Failure, target::Target};

pub fn run(target: &Target) -> Result<(), Failure> {
    Ok(target.connect_without_waiting()?.sync()?)
}
