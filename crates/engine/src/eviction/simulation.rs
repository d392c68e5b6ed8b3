//! A cache that holds no values: a policy, and the sizes of the objects that it has kept.

use std::{collections::HashMap, ops::Range, time::Duration};

use epg_cache_arena::{Function, Offset};
use slab::Slab;

use super::{Entries, Eviction, Loss, Policy, Profile};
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
    badge: u32,
    note: T,
}

struct Nodes<T> {
    all: Slab<Node<T>>,
    least_room_bytes: u64,
}

/// An offset is never zero.
fn slot(at: Offset) -> usize {
    at.index() - 1
}

impl<T> Links for Nodes<T> {
    fn links(&self, at: Offset) -> u64 {
        self.all[slot(at)].links
    }

    fn set_links(&mut self, at: Offset, word: u64) {
        self.all[slot(at)].links = word;
    }
}

impl<T> Entries for Nodes<T> {
    fn profile(&self, at: Offset) -> Profile {
        let Object { key, function, bytes } = self.all[slot(at)].object;
        let bytes = u64::from(bytes);
        Profile { hash: key, function, bytes, room_bytes: bytes.max(self.least_room_bytes) }
    }

    fn badge(&self, at: Offset) -> u32 {
        self.all[slot(at)].badge
    }

    fn set_badge(&mut self, at: Offset, badge: u32) {
        self.all[slot(at)].badge = badge;
    }
}

/// Its user keeps a note of type `T` with each object.
pub struct Simulation<T> {
    nodes: Nodes<T>,
    index: HashMap<u32, Offset, foldhash::fast::RandomState>,
    order: Box<dyn Eviction<Nodes<T>>>,
    capacity_bytes: u64,
    used_bytes: u64,
}

impl<T> Simulation<T> {
    /// For every object of a trace. The policy has as much memory of its own as in a daemon.
    pub fn whole(policy: Policy, capacity_bytes: u64) -> Self {
        Self::new(policy, capacity_bytes, 0, policy.own_bytes(capacity_bytes))
    }

    /// For a sample in which each smaller object stands for `unit_bytes` of its like.
    pub(crate) fn sampled(policy: Policy, capacity_bytes: u64, unit_bytes: u64) -> Self {
        // The policy then remembers as many keys for each object as among values of this size.
        const GUIDE_VALUE_BYTES: u64 = 1536;
        let own_bytes = policy.own_bytes(capacity_bytes / unit_bytes * GUIDE_VALUE_BYTES);
        Self::new(policy, capacity_bytes, unit_bytes, own_bytes)
    }

    fn new(policy: Policy, capacity_bytes: u64, least_room_bytes: u64, own_bytes: u64) -> Self {
        Self {
            nodes: Nodes { all: Slab::new(), least_room_bytes },
            index: HashMap::default(),
            order: policy.start(capacity_bytes, own_bytes),
            capacity_bytes,
            used_bytes: 0,
        }
    }

    pub fn note(&self, key: u32) -> Option<&T> {
        self.index.get(&key).map(|&at| &self.nodes.all[slot(at)].note)
    }

    /// Whether a read of this key hits.
    pub fn read(&mut self, key: u32) -> bool {
        self.index.get(&key).map(|&at| self.order.hit(&mut self.nodes, at)).is_some()
    }

    /// An object that is larger than the whole cache is not kept.
    pub fn put(&mut self, object: Object, load: Option<Duration>, note: T) {
        self.remove(object.key, Loss::Replaced);
        let room_bytes = self.nodes.least_room_bytes.max(object.bytes.into());
        if room_bytes > self.capacity_bytes {
            return;
        }
        while self.used_bytes + room_bytes > self.capacity_bytes {
            let victim = self.order.victim().expect("used bytes belong to some object");
            self.remove(self.nodes.profile(victim).hash, Loss::Evicted);
        }
        let slot = self.nodes.all.insert(Node { object, links: 0, badge: 0, note });
        let at = Offset::from_bits(slot as u32 + 1).expect("fewer objects than keys");
        self.index.insert(object.key, at);
        self.used_bytes += room_bytes;
        self.order.insert(&mut self.nodes, at, load);
    }

    pub(crate) fn remove(&mut self, key: u32, loss: Loss) {
        if let Some(at) = self.index.remove(&key) {
            self.used_bytes -= self.nodes.profile(at).room_bytes;
            self.order.remove(&mut self.nodes, at, loss);
            self.nodes.all.remove(slot(at));
        }
    }

    /// Removes the objects in these slots whose notes give a cause. Returns whether slots follow.
    pub(crate) fn sweep(
        &mut self,
        slots: Range<usize>,
        mut cause: impl FnMut(&T) -> Option<Loss>,
    ) -> bool {
        for slot in slots.clone() {
            let node = self.nodes.all.get(slot);
            if let Some((key, loss)) = node.and_then(|it| Some((it.object.key, cause(&it.note)?))) {
                self.remove(key, loss);
            }
        }
        slots.end < self.nodes.all.capacity()
    }
}
