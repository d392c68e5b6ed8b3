/* The C client of epg-cache. Generated from the library's source: do not edit.
 *
 * Every pointer must be null or valid for the length of the call, and nothing that it points to is
 * kept. A null one is EPG_CACHE_CODE_INVALID unless its function allows it, or its length is zero. Text
 * is UTF-8 and ends with a zero byte. Params and values are any bytes.
 *
 * Threads may share a client, and a forked child may go on using it. A buffer or a batch is for one
 * thread at a time. */

#ifndef EPGCACHE_H
#define EPGCACHE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// What a call came to. The errors are negative, and `epg_cache_error` then gives the message.
typedef enum epg_cache_code {
  // Done, a hit, or stored.
  EPG_CACHE_CODE_OK = 0,
  EPG_CACHE_CODE_MISS = 1,
  // A batch wants a key loaded.
  EPG_CACHE_CODE_LOAD = 2,
  // Not stored: it was invalidated since the ticket was issued.
  EPG_CACHE_CODE_OVERTAKEN = 3,
  // Not stored: the cache cannot hear of changes just now.
  EPG_CACHE_CODE_SUSPENDED = 4,
  // Not stored: it has already expired, or was not admitted.
  EPG_CACHE_CODE_DECLINED = 5,
  // The request breaks a limit or makes no sense. Nothing was changed.
  EPG_CACHE_CODE_INVALID = -1,
  // The daemon could not be reached, or did not answer in time. It may have got the request.
  EPG_CACHE_CODE_UNAVAILABLE = -2,
  // The daemon could not do what was asked.
  EPG_CACHE_CODE_REFUSED = -3,
  // The loader gave no value.
  EPG_CACHE_CODE_LOADER_FAILED = -4,
  // A fault in this library.
  EPG_CACHE_CODE_INTERNAL = -5,
} epg_cache_code;

// How a client reads at the moment.
typedef enum epg_cache_reads {
  EPG_CACHE_READS_DIRECT,
  EPG_CACHE_READS_REMOTE,
  EPG_CACHE_READS_UNAVAILABLE,
} epg_cache_reads;

// Keys that are looked up together, and loaded one after another.
typedef struct epg_cache_batch epg_cache_batch;

// A handle to one daemon.
typedef struct epg_cache epg_cache;

// Takes a value. Start it as `{0}`, pass it to any number of calls, and free it once. A zero byte
// follows a value's `len` bytes, so text can be used as it is. Change no field.
typedef struct epg_cache_buffer {
  char *data;
  size_t len;
  size_t capacity;
} epg_cache_buffer;

// Runs a query, and passes the result and `batch` to `epg_cache_supply`, unless the query fails. It
// may use the client. It must return: no `longjmp`, and no exception.
typedef void (*epg_cache_loader)(void *context, struct epg_cache_batch *batch);

// What should end a value. With all fields zero, or a null pointer in its place, any change to the
// database does.
typedef struct epg_cache_terms {
  // All the tables that it was read from, and then a null. Changes to others leave it alone.
  const char *const *tables;
  // Labels by which it can be invalidated, and then a null.
  const char *const *tags;
  // It ends this long after the put.
  uint64_t ttl_ms;
  // Or it ends at this time.
  uint64_t expire_at_unix_ms;
  // It does not come from the database, so no change there ends it.
  bool ignore_database;
  // Room for later terms. It must be zero.
  uint64_t reserved[4];
} epg_cache_terms;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Drops one entry. Once an invalidation has returned, no reader gets an entry that it covered.
enum epg_cache_code epg_cache_invalidate_key(const struct epg_cache *cache,
                                             uint32_t page_id,
                                             uint32_t func_id,
                                             const char *params,
                                             size_t params_len);

// Drops the entries of a page.
enum epg_cache_code epg_cache_invalidate_page(const struct epg_cache *cache, uint32_t page_id);

// Drops the entries of one of a page's functions.
enum epg_cache_code epg_cache_invalidate_function(const struct epg_cache *cache,
                                                  uint32_t page_id,
                                                  uint32_t func_id);

// Drops the entries that name this table, and those that name none.
enum epg_cache_code epg_cache_invalidate_table(const struct epg_cache *cache, const char *table);

// Drops the entries that have this tag.
enum epg_cache_code epg_cache_invalidate_tag(const struct epg_cache *cache, const char *tag);

// Drops every entry but those that ignore the database.
enum epg_cache_code epg_cache_invalidate_all_tables(const struct epg_cache *cache);

// Drops every entry.
enum epg_cache_code epg_cache_invalidate_all(const struct epg_cache *cache);

// Returns once every change committed before the call has reached the cache.
enum epg_cache_code epg_cache_sync(const struct epg_cache *cache);

// Gives what `epg-cache stats --json` prints.
enum epg_cache_code epg_cache_stats(const struct epg_cache *cache, struct epg_cache_buffer *json);

// Gives the daemon's fleet, as a JSON array. A daemon that is in none refuses.
enum epg_cache_code epg_cache_members(const struct epg_cache *cache, struct epg_cache_buffer *json);

// The message of this thread's latest error. It lasts until the thread's next one.
const char *epg_cache_error(void);

// Frees a buffer's memory, and leaves it as `{0}`. Null is allowed.
void epg_cache_buffer_free(struct epg_cache_buffer *buffer);

// Makes a client for `HOST:PORT` or `unix:PATH`. This needs no daemon: while there is none, reads
// miss and loaders answer. `options` is null, or such as "timeout=0.5&direct=false".
enum epg_cache_code epg_cache_connect(const char *address,
                                      const char *options,
                                      struct epg_cache **out);

// As `epg_cache_connect`, but the same arguments always give the same client, which lasts as long
// as the process and is never closed. There can be 64 of them.
enum epg_cache_code epg_cache_connect_shared(const char *address,
                                             const char *options,
                                             const struct epg_cache **out);

// Makes a second handle, whose puts are refused if a change comes after this moment. Take it before
// a transaction's snapshot begins, and close it afterwards.
enum epg_cache_code epg_cache_with_new_ticket(const struct epg_cache *cache,
                                              struct epg_cache **out);

// Ends a handle. The connection ends with its last handle and batch. Null is allowed.
void epg_cache_close(struct epg_cache *cache);

// Tells how the client reads at the moment, and why if not directly.
enum epg_cache_code epg_cache_status(const struct epg_cache *cache,
                                     enum epg_cache_reads *reads,
                                     struct epg_cache_buffer *reason);

// Takes the oldest of the latest 16 things that went wrong without failing a call, such as a value
// that could not be cached. Returns `EPG_CACHE_CODE_MISS` if there is none.
enum epg_cache_code epg_cache_take_warning(const struct epg_cache *cache,
                                           struct epg_cache_buffer *warning);

// Gives the cached value, or calls `loader` on this thread and caches what that supplies. Of all
// the callers that miss a key at once, one loads it. A value that was invalidated while it loaded
// is given but not cached. With the daemon away the loader answers alone.
enum epg_cache_code epg_cache_get_or_load(const struct epg_cache *cache,
                                          uint32_t page_id,
                                          uint32_t func_id,
                                          const char *params,
                                          size_t params_len,
                                          epg_cache_loader loader,
                                          void *context,
                                          struct epg_cache_buffer *value);

// Gives a batch the value that it has asked for. The bytes are copied.
enum epg_cache_code epg_cache_supply(struct epg_cache_batch *batch,
                                     const char *value,
                                     size_t value_len,
                                     const struct epg_cache_terms *terms);

// Starts a `get_or_load` of many keys, with one round trip for the misses and no callback.
enum epg_cache_code epg_cache_batch_new(const struct epg_cache *cache,
                                        struct epg_cache_batch **out);

// Adds a key. Their indices count from zero.
enum epg_cache_code epg_cache_batch_add(struct epg_cache_batch *batch,
                                        uint32_t page_id,
                                        uint32_t func_id,
                                        const char *params,
                                        size_t params_len);

// Returns `EPG_CACHE_CODE_LOAD` with the index of a key to load and supply, or `EPG_CACHE_CODE_OK` once every
// key has a value. It waits for the keys that other callers are loading.
enum epg_cache_code epg_cache_batch_next(struct epg_cache_batch *batch,
                                         size_t *index);

// Gives one of the values of a batch that is done.
enum epg_cache_code epg_cache_batch_value(struct epg_cache_batch *batch,
                                          size_t index,
                                          struct epg_cache_buffer *value);

// Ends a batch at any stage. Other callers take over what it has not loaded. Null is allowed.
void epg_cache_batch_free(struct epg_cache_batch *batch);

// Returns `EPG_CACHE_CODE_OK` with the value, or `EPG_CACHE_CODE_MISS`.
enum epg_cache_code epg_cache_get(const struct epg_cache *cache,
                                  uint32_t page_id,
                                  uint32_t func_id,
                                  const char *params,
                                  size_t params_len,
                                  struct epg_cache_buffer *value);

// As `epg_cache_get`, but it finds only small values in shared memory, never waits, and counts no
// miss. It spares a hit the cost of a batch.
enum epg_cache_code epg_cache_peek(const struct epg_cache *cache,
                                   uint32_t page_id,
                                   uint32_t func_id,
                                   const char *params,
                                   size_t params_len,
                                   struct epg_cache_buffer *value);

// Stores a value, which may have been read before a change: prefer `epg_cache_get_or_load`.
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
