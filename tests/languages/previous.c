/* The previous value and long loads in the C library. Usage: previous ADDRESS */
#include <assert.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "epgcache.h"

#define IS(code, call) assert((call) == EPG_CACHE_CODE_##code)
#define FAILS(code, cause, call) (IS(code, call), assert(strstr(epg_cache_error(), cause)))
#define GIVES(code, text, call) (IS(code, call), assert(!strcmp(value.data, text)))
#define LOAD(key, loader, context) \
    epg_cache_get_or_load_accept_previous(cache, 1, 2, key, 1, loader, context, &value)

static epg_cache *cache;
static epg_cache_buffer value;

static void supply(void *text, epg_cache_batch *batch) {
    if (text) IS(OK, epg_cache_supply(batch, text, strlen(text), NULL));
}

static void fail(void *reason, epg_cache_batch *batch) {
    IS(OK, epg_cache_fail(batch, reason));
    FAILS(INVALID, "no value", epg_cache_fail(batch, reason));
}

static void put_expired(const char *key) {
    epg_cache_terms terms = {.ttl_ms = 500, .grace_ms = 600000};
    IS(OK, epg_cache_put(cache, 1, 2, key, 1, "old", 3, &terms));
    while (epg_cache_get(cache, 1, 2, key, 1, &value) == EPG_CACHE_CODE_OK) usleep(10000);
}

static void read_while_reloading(void *text, epg_cache_batch *batch) {
    GIVES(PREVIOUS, "old", LOAD("a", supply, "a second load"));
    IS(MISS, epg_cache_get(cache, 1, 2, "a", 1, &value));
    supply(text, batch);
}

static void invalidate_and_fail(void *reason, epg_cache_batch *batch) {
    IS(OK, epg_cache_invalidate_all(cache));
    fail(reason, batch);
}

static void one_key(void) {
    put_expired("a");
    GIVES(PREVIOUS, "old", LOAD("a", fail, "the database is down \xff"));
    IS(OK, epg_cache_take_warning(cache, &value));
    assert(strstr(value.data, "the database is down"));
    GIVES(PREVIOUS, "old", LOAD("a", fail, NULL));
    GIVES(PREVIOUS, "old", LOAD("a", supply, NULL));
    FAILS(LOADER_FAILED, "down", epg_cache_get_or_load(cache, 1, 2, "a", 1, fail, "down", &value));
    GIVES(OK, "new", LOAD("a", read_while_reloading, "new"));
    GIVES(OK, "new", LOAD("a", supply, NULL));

    put_expired("a");
    FAILS(LOADER_FAILED, "down", LOAD("a", invalidate_and_fail, "down"));
    epg_cache_terms too_long = {.grace_ms = (1ULL << 32) + 1};
    FAILS(INVALID, "grace", epg_cache_put(cache, 1, 2, "a", 1, "", 0, &too_long));
}

/* Starts a batch of the key "b", which has a previous value, and another key. Fails the first. */
static epg_cache_batch *batch_with(const char *other_key) {
    epg_cache_batch *batch;
    size_t index;
    IS(OK, epg_cache_batch_new(cache, &batch));
    IS(OK, epg_cache_batch_accept_previous(batch));
    IS(OK, epg_cache_batch_add(batch, 1, 2, "b", 1));
    IS(OK, epg_cache_batch_add(batch, 1, 2, other_key, 1));
    FAILS(INVALID, "no value", epg_cache_fail(batch, NULL));
    IS(LOAD, epg_cache_batch_next(batch, &index));
    FAILS(INVALID, "begun", epg_cache_batch_accept_previous(batch));
    fail("the first", batch);
    IS(LOAD, epg_cache_batch_next(batch, &index));
    assert(index == 1);
    return batch;
}

static void batches(void) {
    size_t index;
    put_expired("b");
    epg_cache_batch *batch = batch_with("c");
    supply("new", batch);
    IS(OK, epg_cache_batch_next(batch, &index));
    GIVES(PREVIOUS, "old", epg_cache_batch_value(batch, 0, &value));
    GIVES(OK, "new", epg_cache_batch_value(batch, 1, &value));
    epg_cache_batch_free(batch);

    batch = batch_with("d");
    fail("the second", batch);
    FAILS(LOADER_FAILED, "the second", epg_cache_batch_next(batch, &index));
    FAILS(LOADER_FAILED, "the second", epg_cache_batch_next(batch, &index));
    FAILS(INVALID, "not done", epg_cache_batch_value(batch, 0, &value));
    epg_cache_batch_free(batch);
}

static void *wait_for_the_holder(void *unused) {
    epg_cache_buffer own = {0};
    IS(OK, epg_cache_get_or_load(cache, 1, 2, "e", 1, supply, "a second load", &own));
    assert(!strcmp(own.data, "the holder's"));
    epg_cache_buffer_free(&own);
    return unused;
}

static void load_slowly(void *waiter, epg_cache_batch *batch) {
    pthread_create(waiter, NULL, wait_for_the_holder, NULL);
    sleep(5);
    supply("the holder's", batch);
}

static void load_the_same_key(void *text, epg_cache_batch *batch) {
    GIVES(OK, text, LOAD("f", supply, text));
    supply(text, batch);
}

static void long_loads(void) {
    pthread_t waiter;
    GIVES(OK, "the holder's", LOAD("e", load_slowly, &waiter));
    pthread_join(waiter, NULL);
    /* If this wait followed the renewals, it would outlast the test. */
    GIVES(OK, "rows", LOAD("f", load_the_same_key, "rows"));
}

int main(int argc, char **argv) {
    assert(argc == 2);
    IS(OK, epg_cache_connect(argv[1], "timeout=60&lease=2&wait=2&max_load=120", &cache));
    one_key(), batches(), long_loads();
    epg_cache_buffer_free(&value), epg_cache_close(cache);
    puts("done");
}
