/* The C client of epg-cache. Generated from the library's source: do not edit.
 *
 * Every pointer must be null or stay valid until the call returns. The library keeps no pointer to
 * the caller's memory. A null pointer gives EPG_CACHE_CODE_INVALID, unless the function allows it or
 * the length passed with it is zero. Strings are UTF-8 and NUL-terminated. Params and values may be
 * any bytes.
 *
 * Threads may share a client, and a forked child may keep using it. Only one thread at a time may
 * use a buffer or a batch. */

#ifndef EPGCACHE_H
#define EPGCACHE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// The result of a call. Errors are negative, and `epg_cache_error` then returns the message.
typedef enum epg_cache_code {
  // Success. For a read this is a hit, and for a put it means that the value was stored.
  EPG_CACHE_CODE_OK = 0,
  // The key is not cached, or there is no warning to take.
  EPG_CACHE_CODE_MISS = 1,
  // The caller must load one of a batch's keys, and supply its value.
  EPG_CACHE_CODE_LOAD = 2,
  // Not stored: the entry was invalidated after the ticket was issued.
  EPG_CACHE_CODE_OVERTAKEN = 3,
  // Not stored: the daemon cannot currently detect the changes that would invalidate the entry.
  EPG_CACHE_CODE_SUSPENDED = 4,
  // Not stored: the entry had already expired, or the eviction policy did not admit it.
  EPG_CACHE_CODE_DECLINED = 5,
  // Success, but the value is from before a database change or its expiry. Only a call that
  // accepts the previous value returns this.
  EPG_CACHE_CODE_PREVIOUS = 6,
  // The request exceeds a limit or is malformed. Nothing was changed.
  EPG_CACHE_CODE_INVALID = -1,
  // The daemon could not be reached, or did not answer in time. The request may still have taken
  // effect.
  EPG_CACHE_CODE_UNAVAILABLE = -2,
  // The daemon was reached, but rejected the request or could not carry it out.
  EPG_CACHE_CODE_REFUSED = -3,
  // The loader returned without supplying a value, or called `epg_cache_fail`.
  EPG_CACHE_CODE_LOADER_FAILED = -4,
  // A bug in this library.
  EPG_CACHE_CODE_INTERNAL = -5,
} epg_cache_code;

// How a client currently reads: from shared memory, over a socket, or not at all.
typedef enum epg_cache_reads {
  EPG_CACHE_READS_DIRECT,
  EPG_CACHE_READS_REMOTE,
  EPG_CACHE_READS_UNAVAILABLE,
} epg_cache_reads;

// A set of keys that are looked up together. The caller loads the missing ones, one after another.
typedef struct epg_cache_batch epg_cache_batch;

// A handle to one daemon.
typedef struct epg_cache epg_cache;

// Selects rows of one table by the values of a column, by time, or by both. The daemon's config
// file must have a `[[table]]` that lists the column among its `scope-columns`, and for a time,
// has `time-columns`. Zero the struct before you fill it.
typedef struct epg_cache_rows {
  // The table's name.
  const char *table;
  // The column's name, or null to select by time alone.
  const char *column;
  // A null-terminated list of the column's values, as text. A column needs at least one.
  const char *const *values;
  // If not zero, selects only rows whose time reaches this moment or a later one.
  int64_t from_unix_ms;
  // If not zero, selects only rows whose time starts before this moment. If it equals
  // `from_unix_ms`, the window is that one instant.
  int64_t to_unix_ms;
  // Reserved for future options. Must be zero.
  uint64_t reserved[2];
} epg_cache_rows;

// Receives a value from the library. Initialise it with `{0}`, reuse it for any number of calls,
// and free it once with `epg_cache_buffer_free`. A NUL byte follows the value's `len` bytes, so
// text can be used as a C string. Do not modify the fields.
typedef struct epg_cache_buffer {
  char *data;
  size_t len;
  size_t capacity;
} epg_cache_buffer;

// The callback that loads a missing value. It runs the query, and passes `batch` and the result to
// `epg_cache_supply`. If the query fails, it calls `epg_cache_fail`, or just returns. It may use the
// client. It must return normally, and not by `longjmp` or an exception.
typedef void (*epg_cache_loader)(void *context, struct epg_cache_batch *batch);

// The options of a put, which say when the entry is invalidated or expires. If all fields are
// zero, or the pointer to this struct is null, any change to the database invalidates the entry.
typedef struct epg_cache_terms {
  // A null-terminated list of all the tables that the value was read from. If it names any,
  // changes to other tables do not invalidate the entry.
  const char *const *tables;
  // A null-terminated list of tags, for `epg_cache_invalidate_tag`.
  const char *const *tags;
  // If not zero, the entry expires this long after the put.
  uint64_t ttl_ms;
  // If not zero, the entry expires at this time. Do not set both this and `ttl_ms`.
  uint64_t expire_at_unix_ms;
  // The value does not come from the database, so no database change invalidates it.
  bool ignore_database;
  // Reserved for future options. Must be zero.
  uint64_t reserved[1];
  // If not zero, the value is kept for this long after a database change or its expiry, for
  // callers that accept the previous value. At most a day.
  uint64_t grace_ms;
  // An array of the sets of rows that the value was read from. Each also names its table, and
  // changes to that table's other rows do not invalidate the entry, even if `tables` lists it.
  const struct epg_cache_rows *rows;
  // The number of items in `rows`.
  size_t rows_len;
} epg_cache_terms;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Drops the entry with this key. Once any of the invalidate functions has returned, no new read
// gets an entry that it covered.
enum epg_cache_code epg_cache_invalidate_key(const struct epg_cache *cache,
                                             uint32_t page_id,
                                             uint32_t func_id,
                                             const char *params,
                                             size_t params_len);

// Drops every entry whose key has this page id.
enum epg_cache_code epg_cache_invalidate_page(const struct epg_cache *cache, uint32_t page_id);

// Drops every entry whose key has this page id and this function id.
enum epg_cache_code epg_cache_invalidate_function(const struct epg_cache *cache,
                                                  uint32_t page_id,
                                                  uint32_t func_id);

// Drops what a change to this table would drop: the entries that name it, and the entries that
// depend on the database but name no table.
enum epg_cache_code epg_cache_invalidate_table(const struct epg_cache *cache, const char *table);

// Drops what a change to any of these `rows_len` sets of rows would drop: the entries that may have
// read them, those that name their whole table, and those that depend on the database but name no
// table.
enum epg_cache_code epg_cache_invalidate_rows(const struct epg_cache *cache,
                                              const struct epg_cache_rows *rows,
                                              size_t rows_len);

// Drops the entries that have this tag.
enum epg_cache_code epg_cache_invalidate_tag(const struct epg_cache *cache, const char *tag);

// Drops every entry except those put with `ignore_database`.
enum epg_cache_code epg_cache_invalidate_all_tables(const struct epg_cache *cache);

// Drops every entry.
enum epg_cache_code epg_cache_invalidate_all(const struct epg_cache *cache);

// Waits until the cache has applied every database change that was committed before the call.
enum epg_cache_code epg_cache_sync(const struct epg_cache *cache);

// Fills `json` with the statistics that `epg-cache stats --json` prints.
enum epg_cache_code epg_cache_stats(const struct epg_cache *cache, struct epg_cache_buffer *json);

// Fills `json` with an array of the members of the daemon's fleet. Returns
// `EPG_CACHE_CODE_REFUSED` if the daemon is not in a fleet.
enum epg_cache_code epg_cache_members(const struct epg_cache *cache, struct epg_cache_buffer *json);

// Returns the message of the calling thread's latest error. The pointer stays valid until that
// thread's next error.
const char *epg_cache_error(void);

// Frees a buffer's memory, and resets the buffer to `{0}`. Null is allowed.
void epg_cache_buffer_free(struct epg_cache_buffer *buffer);

// Creates a client for `HOST:PORT` or `unix:PATH`. This succeeds without a daemon: while there is
// none, reads miss and loaders supply the values. `options` is null, or a URL query string such as
// "timeout=0.5&direct=false".
enum epg_cache_code epg_cache_connect(const char *address,
                                      const char *options,
                                      struct epg_cache **out);

// Like `epg_cache_connect`, but the same arguments always return the same client. That client
// lasts as long as the process, and must not be closed. A process can have up to 64 shared
// clients.
enum epg_cache_code epg_cache_connect_shared(const char *address,
                                             const char *options,
                                             const struct epg_cache **out);

// Creates a second handle with a new ticket. A put through that handle is refused if its entry is
// invalidated after this moment. Call this before a transaction's snapshot begins, and close the
// handle after the transaction.
enum epg_cache_code epg_cache_with_new_ticket(const struct epg_cache *cache,
                                              struct epg_cache **out);

// Closes a handle. The connection closes once its last handle and its last batch are gone. Null is
// allowed.
void epg_cache_close(struct epg_cache *cache);

// Sets `reads` to how the client currently reads. If that is not from shared memory, `reason` says
// why.
enum epg_cache_code epg_cache_status(const struct epg_cache *cache,
                                     enum epg_cache_reads *reads,
                                     struct epg_cache_buffer *reason);

// Takes the oldest remaining warning. A warning reports a problem that did not fail a call, such
// as a value that could not be cached. The client keeps the latest 16. Returns
// `EPG_CACHE_CODE_MISS` if there is none.
enum epg_cache_code epg_cache_take_warning(const struct epg_cache *cache,
                                           struct epg_cache_buffer *warning);

// Fills `value` with the cached value. On a miss, calls `loader` on this thread and caches what it
// supplies. When several callers miss the same key at once, only one of them loads it. A value
// that is invalidated while it loads is returned but not cached. If the daemon is unavailable, the
// loader's value is returned without being cached.
enum epg_cache_code epg_cache_get_or_load(const struct epg_cache *cache,
                                          uint32_t page_id,
                                          uint32_t func_id,
                                          const char *params,
                                          size_t params_len,
                                          epg_cache_loader loader,
                                          void *context,
                                          struct epg_cache_buffer *value);

// Like `epg_cache_get_or_load`, but during an entry's grace it may fill `value` with the previous
// value, and then returns `EPG_CACHE_CODE_PREVIOUS`. That happens at once while another caller
// reloads the key, and if `loader` fails, which queues a warning.
enum epg_cache_code epg_cache_get_or_load_accept_previous(const struct epg_cache *cache,
                                                          uint32_t page_id,
                                                          uint32_t func_id,
                                                          const char *params,
                                                          size_t params_len,
                                                          epg_cache_loader loader,
                                                          void *context,
                                                          struct epg_cache_buffer *value);

// Supplies the value that a batch has asked for. The bytes are copied.
enum epg_cache_code epg_cache_supply(struct epg_cache_batch *batch,
                                     const char *value,
                                     size_t value_len,
                                     const struct epg_cache_terms *terms);

// Reports that the value that a batch has asked for cannot be loaded. If the batch accepts the
// previous value and the key has one, the batch goes on, and `reason` is queued as a warning.
// Otherwise it ends with `EPG_CACHE_CODE_LOADER_FAILED`, and `reason` is the error's message.
// `reason` may be null, and need not be UTF-8.
enum epg_cache_code epg_cache_fail(struct epg_cache_batch *batch, const char *reason);

// Creates a batch: a `get_or_load` of many keys, with one round trip for the misses and no
// callback.
enum epg_cache_code epg_cache_batch_new(const struct epg_cache *cache,
                                        struct epg_cache_batch **out);

// Lets a batch return previous values, as `epg_cache_get_or_load_accept_previous` does. Call this
// before the first `epg_cache_batch_next`.
enum epg_cache_code epg_cache_batch_accept_previous(struct epg_cache_batch *batch);

// Adds a key to a batch. Keys are numbered from zero, in the order in which they are added.
enum epg_cache_code epg_cache_batch_add(struct epg_cache_batch *batch,
                                        uint32_t page_id,
                                        uint32_t func_id,
                                        const char *params,
                                        size_t params_len);

// Returns `EPG_CACHE_CODE_LOAD` and sets `index` to a key that the caller must load and supply, or
// returns `EPG_CACHE_CODE_OK` once every key has a value. Waits for keys that other callers are
// loading.
enum epg_cache_code epg_cache_batch_next(struct epg_cache_batch *batch, size_t *index);

// Fills `value` with the value of the key at `index`. Call this once `epg_cache_batch_next` has
// returned `EPG_CACHE_CODE_OK`. Returns `EPG_CACHE_CODE_PREVIOUS` for a previous value.
enum epg_cache_code epg_cache_batch_value(struct epg_cache_batch *batch,
                                          size_t index,
                                          struct epg_cache_buffer *value);

// Frees a batch, at any stage. Other callers take over the keys that it has not loaded. Null is
// allowed.
void epg_cache_batch_free(struct epg_cache_batch *batch);

// Looks a key up. Fills `value` and returns `EPG_CACHE_CODE_OK`, or returns `EPG_CACHE_CODE_MISS`.
enum epg_cache_code epg_cache_get(const struct epg_cache *cache,
                                  uint32_t page_id,
                                  uint32_t func_id,
                                  const char *params,
                                  size_t params_len,
                                  struct epg_cache_buffer *value);

// Like `epg_cache_get`, but it finds only small values in shared memory, never waits, and does not
// count a miss. Call it first to avoid the cost of a batch on a hit.
enum epg_cache_code epg_cache_peek(const struct epg_cache *cache,
                                   uint32_t page_id,
                                   uint32_t func_id,
                                   const char *params,
                                   size_t params_len,
                                   struct epg_cache_buffer *value);

// Stores a value. Unless the handle has a ticket, the daemon cannot tell whether the value was
// read before an invalidation, so prefer `epg_cache_get_or_load`.
enum epg_cache_code epg_cache_put(const struct epg_cache *cache,
                                  uint32_t page_id,
                                  uint32_t func_id,
                                  const char *params,
                                  size_t params_len,
                                  const char *value,
                                  size_t value_len,
                                  const struct epg_cache_terms *terms);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* EPGCACHE_H */
