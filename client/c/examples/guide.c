/* A guide page: one query for its channels, and one for each channel's programmes.
 *
 *     cc guide.c -I../include -lepgcache -o guide && ./guide [ADDRESS [OPTIONS]]
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "epgcache.h"

enum { GRID_PAGE = 1 };
enum { CHANNELS = 1, PROGRAMMES = 2 };

static const char *const CHANNEL_IDS[] = {"bbc1", "cctv1", "tf1"};
#define CHANNEL_COUNT (sizeof CHANNEL_IDS / sizeof *CHANNEL_IDS)

static epg_cache_code check(epg_cache_code code) {
    if (code < 0) {
        fprintf(stderr, "%s\n", epg_cache_error());
        exit(EXIT_FAILURE);
    }
    return code;
}

static void load_channels(void *queries, epg_cache_batch *batch) {
    const char *rows = "BBC One, CCTV-1, TF1";
    epg_cache_terms terms = {.tables = (const char *[]){"channel", NULL}};
    ++*(int *)queries;
    check(epg_cache_supply(batch, rows, strlen(rows), &terms));
}

/* Prints the page, and returns how many database queries that needed. */
static int draw_page(const epg_cache *cache) {
    int queries = 0;
    epg_cache_buffer rows = {0};
    check(epg_cache_get_or_load(cache, GRID_PAGE, CHANNELS, NULL, 0, load_channels, &queries, &rows));
    puts(rows.data);

    epg_cache_batch *batch;
    size_t index;
    check(epg_cache_batch_new(cache, &batch));
    for (index = 0; index < CHANNEL_COUNT; index++) {
        const char *id = CHANNEL_IDS[index];
        check(epg_cache_batch_add(batch, GRID_PAGE, PROGRAMMES, id, strlen(id)));
    }
    while (check(epg_cache_batch_next(batch, &index)) == EPG_CACHE_CODE_LOAD) {
        char found[64];
        epg_cache_terms terms = {.tables = (const char *[]){"programme", NULL}, .ttl_ms = 3600000};
        snprintf(found, sizeof found, "20:00 News on %s", CHANNEL_IDS[index]);
        queries++;
        check(epg_cache_supply(batch, found, strlen(found), &terms));
    }
    for (index = 0; index < CHANNEL_COUNT; index++) {
        check(epg_cache_batch_value(batch, index, &rows));
        puts(rows.data);
    }
    epg_cache_batch_free(batch);
    while (epg_cache_take_warning(cache, &rows) == EPG_CACHE_CODE_OK) {
        fprintf(stderr, "%s\n", rows.data);
    }
    epg_cache_buffer_free(&rows);
    return queries;
}

int main(int argc, char **argv) {
    epg_cache *cache;
    check(epg_cache_connect(argc > 1 ? argv[1] : "127.0.0.1:7411", argc > 2 ? argv[2] : NULL, &cache));
    printf("queries at first: %d\n", draw_page(cache));
    printf("queries again: %d\n", draw_page(cache));
    check(epg_cache_invalidate_table(cache, "programme"));
    printf("queries after an import: %d\n", draw_page(cache));
    epg_cache_close(cache);
    return EXIT_SUCCESS;
}
