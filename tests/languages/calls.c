/* Every function of the C library, with valid and invalid arguments. Usage: calls ADDRESS */
#include <assert.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "epgcache.h"

#define IS(code, call) assert((call) == EPG_CACHE_CODE_##code)
#define FAILS(code, cause, call) (IS(code, call), assert(strstr(epg_cache_error(), cause)))
#define NAMES(...) ((const char *[]){__VA_ARGS__, NULL})

static epg_cache *cache;
static epg_cache_buffer value;

static void echo(void *text, epg_cache_batch *batch) {
    if (text) IS(OK, epg_cache_supply(batch, text, strlen(text), NULL));
}

static void use_the_same_buffer(void *text, epg_cache_batch *batch) {
    IS(OK, epg_cache_stats(cache, &value));
    echo(text, batch);
}

static void values(void) {
    static char large[5 << 20];
    IS(MISS, epg_cache_get(cache, 1, 2, "a\0b", 3, &value));
    for (size_t len = 0; len < 2 << 20; len = 9 * len + 1) {
        memset(large, (int)len, len);
        IS(OK, epg_cache_put(cache, 1, 2, "a\0b", 3, large, len, NULL));
        IS(OK, epg_cache_get(cache, 1, 2, "a\0b", 3, &value));
        assert(value.len == len && !memcmp(value.data, large, len) && !value.data[len]);
        assert(epg_cache_peek(cache, 1, 2, "a\0b", 3, &value) == (len > 256 << 10));
    }
    IS(MISS, epg_cache_get(cache, 1, 2, "a", 1, &value));
    assert(value.len == 0);
    IS(DECLINED, epg_cache_put(cache, 1, 2, "", 0, "", 0, &(epg_cache_terms){.expire_at_unix_ms = 1}));

    FAILS(LOADER_FAILED, "loader", epg_cache_get_or_load(cache, 1, 3, NULL, 0, echo, NULL, &value));
    IS(OK, epg_cache_get_or_load(cache, 1, 3, NULL, 0, use_the_same_buffer, "rows", &value));
    assert(!strcmp(value.data, "rows"));
    memset(large, 'x', sizeof large - 1);
    IS(OK, epg_cache_get_or_load(cache, 1, 4, NULL, 0, echo, large, &value));
    assert(value.len == sizeof large - 1);
    IS(OK, epg_cache_take_warning(cache, &value));
    assert(strstr(value.data, "not cached"));
    IS(MISS, epg_cache_take_warning(cache, &value));
}

static void invalidations(void) {
    epg_cache_terms terms = {.tables = NAMES("a", "b"), .tags = NAMES("t"), .ttl_ms = 900000};
    IS(OK, epg_cache_put(cache, 9, 9, "", 0, "", 0, &(epg_cache_terms){.ignore_database = true}));
#define DROPS(call) \
    IS(OK, epg_cache_put(cache, 5, 6, "k", 1, "v", 1, &terms)); \
    IS(OK, epg_cache_invalidate_table(cache, "c")); \
    IS(OK, epg_cache_get(cache, 5, 6, "k", 1, &value)); \
    IS(OK, epg_cache_get(cache, 9, 9, "", 0, &value)); \
    IS(OK, call); \
    IS(MISS, epg_cache_get(cache, 5, 6, "k", 1, &value))
    DROPS(epg_cache_invalidate_key(cache, 5, 6, "k", 1));
    DROPS(epg_cache_invalidate_page(cache, 5));
    DROPS(epg_cache_invalidate_function(cache, 5, 6));
    DROPS(epg_cache_invalidate_table(cache, "b"));
    DROPS(epg_cache_invalidate_tag(cache, "t"));
    DROPS(epg_cache_invalidate_all_tables(cache));
    epg_cache *transaction;
    IS(OK, epg_cache_with_new_ticket(cache, &transaction));
    DROPS(epg_cache_invalidate_all(cache));
    IS(OVERTAKEN, epg_cache_put(transaction, 5, 6, "", 0, "", 0, NULL));
    epg_cache_close(transaction);
    IS(OK, epg_cache_sync(cache));
}

#define HOUR(hour) (1798156800000 + (hour) * 3600000LL)
#define CHANNEL(id, ...) {.table = "programme", .column = "channel_id", .values = NAMES(id), __VA_ARGS__}

static void supply_with_terms(void *terms, epg_cache_batch *batch) {
    IS(OK, epg_cache_supply(batch, "v", 1, terms));
}

static void rows(void) {
    epg_cache_rows read[] = {CHANNEL("1", .from_unix_ms = HOUR(3), .to_unix_ms = HOUR(6)), CHANNEL("2", )};
    epg_cache_terms terms = {.rows = read, .rows_len = 2};
    struct { epg_cache_rows changed; epg_cache_code then; } cases[] = {
        {CHANNEL("1", ), EPG_CACHE_CODE_MISS},
        {CHANNEL("2", .from_unix_ms = HOUR(9)), EPG_CACHE_CODE_MISS},
        {CHANNEL("3", ), EPG_CACHE_CODE_OK},
        {CHANNEL("1", .to_unix_ms = HOUR(3)), EPG_CACHE_CODE_OK},
        {CHANNEL("1", .to_unix_ms = HOUR(4)), EPG_CACHE_CODE_MISS},
        {CHANNEL("1", .from_unix_ms = HOUR(6)), EPG_CACHE_CODE_OK},
        {CHANNEL("1", .from_unix_ms = HOUR(5)), EPG_CACHE_CODE_MISS},
        {{.table = "programme", .from_unix_ms = HOUR(9)}, EPG_CACHE_CODE_MISS},
    };
    for (size_t index = 0; index < sizeof cases / sizeof *cases; index++) {
        IS(OK, epg_cache_put(cache, 10, 1, "", 0, "v", 1, &terms));
        IS(OK, epg_cache_get_or_load(cache, 10, 2, "", 0, supply_with_terms, &terms, &value));
        IS(OK, epg_cache_invalidate_table(cache, "channel"));
        IS(OK, epg_cache_invalidate_rows(cache, (epg_cache_rows[]){CHANNEL("9", ), cases[index].changed}, 2));
        assert(epg_cache_get(cache, 10, 1, "", 0, &value) == cases[index].then);
        assert(epg_cache_get(cache, 10, 2, "", 0, &value) == cases[index].then);
    }

#define BOTH_FAIL(code, cause, list, len) \
    FAILS(code, cause, epg_cache_invalidate_rows(cache, list, len)); \
    FAILS(code, cause, epg_cache_put(cache, 10, 3, "", 0, "", 0, &(epg_cache_terms){.rows = list, .rows_len = len}))
#define ONE(...) (&(epg_cache_rows){__VA_ARGS__})
    epg_cache_rows by_title = {.table = "programme", .column = "title", .values = NAMES("News")};
    BOTH_FAIL(REFUSED, "scope-columns", &by_title, 1);
    BOTH_FAIL(INVALID, "rows is null", NULL, 1);
    BOTH_FAIL(INVALID, "negative", read, (size_t)-1);
    BOTH_FAIL(INVALID, "too large", read, SIZE_MAX / 4);
    BOTH_FAIL(INVALID, "table is null", ONE(.to_unix_ms = 1), 1);
    BOTH_FAIL(INVALID, "neither", ONE(.table = "programme"), 1);
    BOTH_FAIL(INVALID, "no value", ONE(.table = "programme", .column = "channel_id"), 1);
    BOTH_FAIL(INVALID, "no column", ONE(.table = "programme", .values = NAMES("1")), 1);
    BOTH_FAIL(INVALID, "UTF-8", ONE(.table = "programme", .column = "channel_id", .values = NAMES("\xff")), 1);
    BOTH_FAIL(INVALID, "ends before", ONE(.table = "programme", .from_unix_ms = 2, .to_unix_ms = 1), 1);
    BOTH_FAIL(INVALID, "reserved", ONE(.table = "programme", .reserved = {0, 1}), 1);
    FAILS(INVALID, "nothing", epg_cache_invalidate_rows(cache, NULL, 0));

    terms = (epg_cache_terms){.rows = &by_title, .rows_len = 1};
    IS(OK, epg_cache_get_or_load(cache, 10, 3, "", 0, supply_with_terms, &terms, &value));
    IS(OK, epg_cache_take_warning(cache, &value));
    assert(strstr(value.data, "not cached") && strstr(value.data, "scope-columns"));
    IS(MISS, epg_cache_get(cache, 10, 3, "", 0, &value));
}

/* A program that was built before `rows` existed passes this struct. */
static void terms_without_rows(void) {
    struct {
        const char *const *tables, *const *tags;
        uint64_t ttl_ms, expire_at_unix_ms;
        bool ignore_database;
        uint64_t reserved[4];
    } terms = {.tables = NAMES("a")};
    assert(sizeof terms == sizeof(epg_cache_terms));
    IS(OK, epg_cache_put(cache, 11, 1, "", 0, "", 0, (void *)&terms));
    IS(OK, epg_cache_invalidate_table(cache, "b"));
    IS(OK, epg_cache_get(cache, 11, 1, "", 0, &value));
}

static void invalid_calls(void) {
    epg_cache *other = cache;
    FAILS(INVALID, "nonsense", epg_cache_connect("nonsense", NULL, &other));
    assert(!other);
    FAILS(INVALID, "laese", epg_cache_connect("unix:absent", "laese=1", &other));
    FAILS(INVALID, "address is null", epg_cache_connect(NULL, NULL, &other));
    FAILS(INVALID, "client is null", epg_cache_get(NULL, 1, 2, "", 0, &value));
    FAILS(INVALID, "params is null", epg_cache_get(cache, 1, 2, NULL, 1, &value));
    FAILS(INVALID, "buffer is null", epg_cache_get(cache, 1, 2, "", 0, NULL));
    FAILS(INVALID, "negative", epg_cache_put(cache, 1, 2, "", 0, "", (size_t)-1, NULL));
    FAILS(INVALID, "UTF-8", epg_cache_invalidate_tag(cache, "\xff"));
    FAILS(INVALID, "loader is null", epg_cache_get_or_load(cache, 1, 2, "", 0, NULL, NULL, &value));
    FAILS(INVALID, "reserved", epg_cache_put(cache, 1, 2, "", 0, "", 0, &(epg_cache_terms){.reserved = {1}}));
    FAILS(REFUSED, "fleet", epg_cache_members(cache, &value));
    epg_cache_close(NULL), epg_cache_batch_free(NULL), epg_cache_buffer_free(NULL);

    epg_cache_batch *batch;
    size_t index;
    IS(OK, epg_cache_batch_new(cache, &batch));
    IS(OK, epg_cache_batch_add(batch, 7, 7, "", 0));
    FAILS(INVALID, "no value", epg_cache_supply(batch, "", 0, NULL));
    IS(LOAD, epg_cache_batch_next(batch, &index));
    FAILS(INVALID, "begun", epg_cache_batch_add(batch, 7, 8, "", 0));
    FAILS(INVALID, "not done", epg_cache_batch_value(batch, 0, &value));
    epg_cache_batch_free(batch);
    IS(OK, epg_cache_get_or_load(cache, 7, 7, "", 0, echo, "the lease was given up", &value));

    epg_cache_reads reads;
    IS(OK, epg_cache_connect("unix:absent", NULL, &other));
    FAILS(UNAVAILABLE, "absent", epg_cache_put(other, 1, 2, "", 0, "", 0, NULL));
    IS(OK, epg_cache_get_or_load(other, 1, 2, "", 0, echo, "rows", &value));
    IS(OK, epg_cache_status(other, &reads, &value));
    assert(reads == EPG_CACHE_READS_UNAVAILABLE && strstr(value.data, "absent"));
    epg_cache_close(other);
}

static void *load_many(void *unused) {
    epg_cache_buffer own = {0};
    assert(!*epg_cache_error());
    for (char key[] = "a"; *key <= 'z'; ++*key) {
        IS(OK, epg_cache_get_or_load(cache, 8, 8, key, 1, echo, key, &own));
        assert(!strcmp(own.data, key));
    }
    epg_cache_buffer_free(&own);
    return unused;
}

/* If the client's thread took this signal, it would end the program. */
static void signals(void) {
    sigset_t set;
    int taken;
    sigemptyset(&set), sigaddset(&set, SIGUSR1), pthread_sigmask(SIG_BLOCK, &set, NULL);
    kill(getpid(), SIGUSR1);
    IS(OK, epg_cache_sync(cache));
    assert(!sigwait(&set, &taken));
}

static void finish(void) {
    IS(OK, epg_cache_invalidate_all(cache));
    IS(MISS, epg_cache_get(cache, 8, 8, "a", 1, &value));
    epg_cache_buffer_free(&value);
    epg_cache_close(cache);
    puts("done");
}

int main(int argc, char **argv) {
    assert(argc == 2);
    IS(OK, epg_cache_connect(argv[1], "timeout=60&admin_timeout=60&lease=60&wait=60", &cache));
    values(), invalidations(), rows(), terms_without_rows(), invalid_calls(), signals();
    pthread_t threads[4];
    for (int index = 0; index < 4; index++) pthread_create(&threads[index], NULL, load_many, NULL);
    for (int index = 0; index < 4; index++) pthread_join(threads[index], NULL);
    atexit(finish);
}
