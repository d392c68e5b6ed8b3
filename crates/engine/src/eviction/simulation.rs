//! A simulated cache, which runs a real eviction policy on keys and sizes, and stores no values.
//! The miss-ratio curve and the replay of traces use it.

use std::{collections::HashMap, ops::Range, time::Duration};

use epg_cache_arena::{Function, Offset};
use slab::Slab;

use super::{Entries, EntryInfo, Eviction, Policy, RemovalReason};
use crate::list::Links;

#[derive(Debug, Clone, Copy)]
pub struct Object {
    pub key: u32,
    pub function: Function,
    pub bytes: u32,
}

struct Node<T> {
    object: Object,
    links: u64,
    policy_bits: u32,
    metadata: T,
}

struct Nodes<T> {
    slab: Slab<Node<T>>,
    min_charged_bytes: u64,
}

/// Converts an offset to an index of the slab. Offsets start at 1, because 0 means none.
fn slot(at: Offset) -> usize {
    at.index() - 1
}

impl<T> Links for Nodes<T> {
    fn links(&self, at: Offset) -> u64 {
        self.slab[slot(at)].links
    }

    fn set_links(&mut self, at: Offset, word: u64) {
        self.slab[slot(at)].links = word;
    }
}

impl<T> Entries for Nodes<T> {
    fn info(&self, at: Offset) -> EntryInfo {
        let Object { key, function, bytes } = self.slab[slot(at)].object;
        let bytes = u64::from(bytes);
        EntryInfo { hash: key, function, bytes, charged_bytes: bytes.max(self.min_charged_bytes) }
    }

    fn policy_bits(&self, at: Offset) -> u32 {
        self.slab[slot(at)].policy_bits
    }

    fn set_policy_bits(&mut self, at: Offset, policy_bits: u32) {
        self.slab[slot(at)].policy_bits = policy_bits;
    }
}

/// A simulated cache. The caller can attach metadata of type `T` to each object.
pub struct Simulation<T> {
    nodes: Nodes<T>,
    index: HashMap<u32, Offset, foldhash::fast::RandomState>,
    order: Box<dyn Eviction<Nodes<T>>>,
    capacity_bytes: u64,
    used_bytes: u64,
}

impl<T> Simulation<T> {
    /// Creates a simulation that sees every object of a trace. The policy gets as much memory for
    /// its tables as it would in a daemon.
    pub fn unsampled(policy: Policy, capacity_bytes: u64) -> Self {
        Self::new(policy, capacity_bytes, 0, policy.overhead_bytes(capacity_bytes))
    }

    /// Creates a simulation of a sample of the keys. Each object that is smaller than `unit_bytes`
    /// represents `unit_bytes` of similar objects.
    pub(crate) fn sampled(policy: Policy, capacity_bytes: u64, unit_bytes: u64) -> Self {
        // Size the policy's tables so that it remembers as many removed keys for each cached object
        // as it would in a real cache whose values have this typical size.
        const TYPICAL_VALUE_BYTES: u64 = 1536;
        let overhead_bytes =
            policy.overhead_bytes(capacity_bytes / unit_bytes * TYPICAL_VALUE_BYTES);
        Self::new(policy, capacity_bytes, unit_bytes, overhead_bytes)
    }

    fn new(
        policy: Policy,
        capacity_bytes: u64,
        min_charged_bytes: u64,
        overhead_bytes: u64,
    ) -> Self {
        Self {
            nodes: Nodes { slab: Slab::new(), min_charged_bytes },
            index: HashMap::default(),
            order: policy.build(capacity_bytes, overhead_bytes),
            capacity_bytes,
            used_bytes: 0,
        }
    }

    pub fn metadata(&self, key: u32) -> Option<&T> {
        self.index.get(&key).map(|&at| &self.nodes.slab[slot(at)].metadata)
    }

    /// Simulates a read, and returns whether it hit.
    pub fn read(&mut self, key: u32) -> bool {
        self.index.get(&key).map(|&at| self.order.hit(&mut self.nodes, at)).is_some()
    }

    /// Simulates a put. An object that is larger than the whole cache is not stored.
    pub fn put(&mut self, object: Object, load_time: Option<Duration>, metadata: T) {
        self.remove(object.key, RemovalReason::Replaced);
        let charged_bytes = self.nodes.min_charged_bytes.max(object.bytes.into());
        if charged_bytes > self.capacity_bytes {
            return;
        }
        while self.used_bytes + charged_bytes > self.capacity_bytes {
            let victim = self.order.victim().expect("used bytes belong to some object");
            self.remove(self.nodes.info(victim).hash, RemovalReason::Evicted);
        }
        let slot = self.nodes.slab.insert(Node { object, links: 0, policy_bits: 0, metadata });
        let at = Offset::from_bits(slot as u32 + 1).expect("fewer objects than keys");
        self.index.insert(object.key, at);
        self.used_bytes += charged_bytes;
        self.order.insert(&mut self.nodes, at, load_time);
    }

    pub(crate) fn remove(&mut self, key: u32, reason: RemovalReason) {
        if let Some(at) = self.index.remove(&key) {
            self.used_bytes -= self.nodes.info(at).charged_bytes;
            self.order.remove(&mut self.nodes, at, reason);
            self.nodes.slab.remove(slot(at));
        }
    }

    /// Removes each object in these slots for whose metadata `reason_for` returns a reason. Returns
    /// whether there are more slots after these.
    pub(crate) fn sweep(
        &mut self,
        slots: Range<usize>,
        mut reason_for: impl FnMut(&T) -> Option<RemovalReason>,
    ) -> bool {
        for slot in slots.clone() {
            let node = self.nodes.slab.get(slot);
            if let Some((key, reason)) =
                node.and_then(|node| Some((node.object.key, reason_for(&node.metadata)?)))
            {
                self.remove(key, reason);
            }
        }
        slots.end < self.nodes.slab.capacity()
    }
}
