//! The cache as stock clients see it.

pub mod rules;
pub mod tickets;
