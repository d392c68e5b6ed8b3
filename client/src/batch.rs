//! Plain reads of many keys: from shared memory where that is possible, and the rest in as few round
//! trips as the limits allow.

use epg_cache_proto::limits::{self, MAX_BATCH_KEYS};

use crate::{
    Client, Error, Key, Values,
    client::{MAX_PIPELINED_BYTES, miss_if_unavailable},
    connection::{DirectRead, RemoteRead},
    values::BatchValues,
};

impl Client {
    /// Returns one result for each key, in order, with `None` for a miss. The keys of a typical web
    /// page take one round trip at most. Direct reads of a batch overlap their waits for memory, so
    /// they are faster than single ones.
    pub async fn get_batch(&self, keys: &[Key]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let mut values = Vec::new();
        self.fill_batch(keys, &mut values).await.map(|()| values)
    }

    /// Like [`Self::get_batch`], but replaces the contents of `values`. Direct hits allocate nothing
    /// once it has held as much before.
    pub async fn get_batch_into(&self, keys: &[Key], values: &mut Values) -> Result<(), Error> {
        self.fill_batch(keys, values).await
    }

    async fn fill_batch(&self, keys: &[Key], values: &mut impl BatchValues) -> Result<(), Error> {
        let unknown = self.get_batch_directly(keys, values)?;
        if unknown.is_empty() {
            return Ok(());
        }
        Box::pin(self.get_batch_remotely(keys, &unknown, values)).await
    }

    /// Returns the indices of the keys for which the daemon must be asked.
    #[inline]
    pub(crate) fn get_batch_directly(
        &self,
        keys: &[Key],
        values: &mut impl BatchValues,
    ) -> Result<Vec<usize>, Error> {
        values.reset(keys.len());
        keys.iter()
            .try_for_each(|key| limits::check_params(key.params()))
            .map_err(Error::invalid)?;
        let unknown = self.connection.direct.with_reader(|reader| {
            let mut unknown = Vec::new();
            for (index, read) in reader.read_batch(keys, values) {
                values.fill(index, |value| {
                    let read = self.settle_miss(reader, read, &keys[index], value);
                    unknown.extend((read == DirectRead::Unknown).then_some(index));
                    read == DirectRead::Hit
                });
            }
            unknown
        });
        Ok(unknown.unwrap_or_else(|| (0..keys.len()).collect()))
    }

    pub(crate) async fn get_batch_remotely(
        &self,
        keys: &[Key],
        indices: &[usize],
        values: &mut impl BatchValues,
    ) -> Result<(), Error> {
        let Some(session) = miss_if_unavailable(self.connection.session().map(Some), None)? else {
            return Ok(());
        };
        for chunk in split_into_batches(keys, indices) {
            let requested = chunk.iter().map(|&index| keys[index].to_proto()).collect();
            let answers = miss_if_unavailable(session.batch_get(requested, 0).await, Vec::new())?;
            for (&index, answer) in chunk.iter().zip(answers) {
                let value = match answer {
                    RemoteRead::Hit(value) => Some(value),
                    RemoteRead::Deferred => self.get(&keys[index]).await?,
                    RemoteRead::Miss(..) | RemoteRead::HeldByOther(_) | RemoteRead::Previous(_) => {
                        None
                    }
                };
                value.into_iter().for_each(|value| values.set(index, value));
            }
        }
        Ok(())
    }
}

/// Splits a list of indices into `keys` into batches that each fit in one `Pipeline` request.
pub(crate) fn split_into_batches<'a>(
    keys: &[Key],
    indices: &'a [usize],
) -> std::slice::Chunks<'a, usize> {
    let longest = indices.iter().map(|&index| keys[index].params().len()).max().unwrap_or(0);
    indices.chunks((MAX_PIPELINED_BYTES / longest.max(1)).clamp(1, MAX_BATCH_KEYS))
}
