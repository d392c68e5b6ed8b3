<?php

declare(strict_types=1);

namespace EpgCache;

use FFI;
use FFI\CData;

/**
 * A handle to one daemon, through libepgcache. Its connection lasts as long as the process.
 *
 * A key consists of a page id, a function id and params. Params are a string, or an array of names
 * and values. A value is a string, or an array with `value` and any of `tables`, `rows` (one Rows
 * or an array of them), `tags`, `ttl`, `expire_at`, `grace` (all three in seconds) and
 * `ignore_database`. A failed call throws a RuntimeException with one of the codes below.
 */
final class Client
{
    public const INVALID = -1;
    public const UNAVAILABLE = -2;
    public const REFUSED = -3;

    private const OK = 0;
    private const PREVIOUS = 6;
    private const LOADER_FAILED = -4;
    private const OUTCOMES = [self::OK => 'stored', 3 => 'overtaken', 'suspended', 'declined'];
    private const READS = ['direct', 'remote', 'unavailable'];
    private const MAX_ID = 0xFFFFFFFF;
    private const DECLARATIONS = <<<'C'
        typedef struct { char *data; size_t len; size_t capacity; } buffer;
        typedef struct { char *table; char *column; char **values; int64_t from_unix_ms; int64_t to_unix_ms; uint64_t reserved[2]; } rows;
        typedef struct { char **tables; char **tags; uint64_t ttl_ms; uint64_t expire_at_unix_ms; bool ignore_database; uint64_t reserved[1]; uint64_t grace_ms; rows *rows; size_t rows_len; } terms;
        const char *epg_cache_error(void);
        void epg_cache_buffer_free(buffer *);
        int epg_cache_connect_shared(const char *, const char *, void **);
        int epg_cache_with_new_ticket(void *, void **);
        void epg_cache_close(uintptr_t);
        int epg_cache_status(void *, int *, buffer *);
        int epg_cache_take_warning(void *, buffer *);
        int epg_cache_get(void *, uint32_t, uint32_t, const char *, size_t, buffer *);
        int epg_cache_peek(void *, uint32_t, uint32_t, const char *, size_t, buffer *);
        int epg_cache_put(void *, uint32_t, uint32_t, const char *, size_t, const char *, size_t, terms *);
        int epg_cache_supply(void *, const char *, size_t, terms *);
        int epg_cache_batch_new(void *, void **);
        int epg_cache_batch_add(void *, uint32_t, uint32_t, const char *, size_t);
        int epg_cache_batch_next(void *, size_t *);
        int epg_cache_batch_value(void *, size_t, buffer *);
        void epg_cache_batch_free(uintptr_t);
        int epg_cache_invalidate_key(void *, uint32_t, uint32_t, const char *, size_t);
        int epg_cache_invalidate_page(void *, uint32_t);
        int epg_cache_invalidate_function(void *, uint32_t, uint32_t);
        int epg_cache_invalidate_table(void *, const char *);
        int epg_cache_invalidate_tag(void *, const char *);
        int epg_cache_invalidate_all_tables(void *);
        int epg_cache_invalidate_all(void *);
        int epg_cache_sync(void *);
        int epg_cache_stats(void *, buffer *);
        int epg_cache_members(void *, buffer *);
        C;
    /** FFI fails on any function that the library lacks. These are bound at their first use, so that all else works with an older library. */
    private const ROWS_DECLARATION = 'int epg_cache_invalidate_rows(void *, void *, size_t);';
    private const PREVIOUS_DECLARATIONS = 'int epg_cache_batch_accept_previous(void *); int epg_cache_fail(void *, const char *);';

    private static FFI $c;
    private static FFI $cForRows;
    private static FFI $cForPrevious;
    private static string $library;
    /** @var list<CData> Idle buffers. One is not enough, because a signal handler may use the cache during a call. */
    private static array $buffers = [];
    /** An object whose destructor cleans up if the shutdown function was skipped. */
    private static object $cleanupGuard;
    /** @var resource|null A stream whose closing frees the batches if the destructors were skipped too. */
    private static $batchGuard = null;
    /** @var array<int, array{string, CData, int}> The C objects that this request must free: each one's free function, pointer and address. */
    private static array $owned = [];
    /** A buffer that has grown past this size is freed after use instead of being kept. */
    private static int $maxKeptBytes = 256 << 10;

    private CData $handle;

    /**
     * This succeeds without a daemon. While there is none, reads miss and loaders supply the
     * values.
     *
     * @param array<string, int|float|bool|string> $options such as `timeout`, `direct` and `token_file`
     * @param string $library the path of libepgcache; only the first client of a request uses it
     */
    public function __construct(string $address = '127.0.0.1:7411', #[\SensitiveParameter] array $options = [], string $library = 'libepgcache.so')
    {
        if (!isset(self::$c)) {
            self::$c = FFI::cdef(self::DECLARATIONS, $library);
            self::$library = $library;
            // `exit` and fatal errors skip `finally` blocks, so clean up in a shutdown function. An
            // `exit` in an earlier shutdown function skips that too, but destructors still run.
            register_shutdown_function(self::endRequest(...));
            self::$cleanupGuard = new class (self::endRequest(...)) {
                public function __construct(private \Closure $end) {}
                public function __destruct() { ($this->end)(); }
            };
        }
        $this->handle = self::$c->new('void *');
        $options = http_build_query($options, '', '&', PHP_QUERY_RFC3986);
        self::check(self::$c->epg_cache_connect_shared(self::checkNoNul($address), $options, FFI::addr($this->handle)));
    }

    /** Returns the cached value, or null on a miss. */
    public function get(int $pageId, int $funcId, string|array $params = ''): ?string
    {
        $params = self::params($pageId, $funcId, $params);
        $value = self::callWithBuffer('epg_cache_get', [$this->handle, $pageId, $funcId, $params, \strlen($params)]);
        if ($value === null) {
            $this->logWarnings();
        }
        return $value;
    }

    /**
     * Stores a value. Unless this client has a ticket, the daemon cannot tell whether the value was
     * read before an invalidation, so prefer getOrLoad.
     *
     * @return 'stored'|'overtaken'|'suspended'|'declined'
     */
    public function put(int $pageId, int $funcId, string|array $params, string|array $value): string
    {
        $params = self::params($pageId, $funcId, $params);
        $code = self::callWithValue('epg_cache_put', [$this->handle, $pageId, $funcId, $params, \strlen($params)], $value);
        return self::OUTCOMES[$code];
    }

    /**
     * Returns the cached value, or runs the loader and caches what it returns. When several callers
     * miss the same key at once, only one of them loads it. If the daemon is unavailable, the
     * loader's value is returned without being cached.
     *
     * @param callable(): (string|array) $loader
     * @param bool $acceptPrevious during an entry's grace, return its previous value if another
     *     caller is reloading the key, or if the loader throws, which is then logged
     * @param-out bool $isPrevious whether the result is the previous value
     */
    public function getOrLoad(int $pageId, int $funcId, string|array $params, callable $loader, bool $acceptPrevious = false, mixed &$isPrevious = null): string
    {
        $params = self::params($pageId, $funcId, $params);
        $value = self::callWithBuffer('epg_cache_peek', [$this->handle, $pageId, $funcId, $params, \strlen($params)])
            ?? $this->getOrLoadBatch([[$pageId, $funcId, $params]], fn () => $loader(), $acceptPrevious, $flags)[0];
        $isPrevious = $flags[0] ?? false;
        return $value;
    }

    /**
     * Like getOrLoad for many keys, with one round trip for the misses. The result has the same
     * array keys as `$keys`.
     *
     * @param array<array{int, int, string|array}> $keys
     * @param callable(array-key): (string|array) $loader receives the array key, in `$keys`, of the key to load
     * @param-out array<bool> $isPrevious for each key, whether its result is the previous value
     * @return array<string>
     */
    public function getOrLoadBatch(array $keys, callable $loader, bool $acceptPrevious = false, mixed &$isPrevious = null): array
    {
        [$indices, $position, $values, $flags] = [array_keys($keys), self::$c->new('size_t'), [], []];
        self::$batchGuard ??= self::openBatchGuard();
        $batch = $this->createOwned('epg_cache_batch_new', 'epg_cache_batch_free');
        try {
            foreach ($keys as [$pageId, $funcId, $params]) {
                $params = self::params($pageId, $funcId, $params);
                self::check(self::$c->epg_cache_batch_add($batch, $pageId, $funcId, $params, \strlen($params)));
            }
            if ($acceptPrevious) {
                self::$cForPrevious ??= FFI::cdef(self::PREVIOUS_DECLARATIONS, self::$library);
                self::check(self::$cForPrevious->epg_cache_batch_accept_previous($batch));
            }
            while (($code = self::$c->epg_cache_batch_next($batch, FFI::addr($position))) !== self::OK) {
                $code === self::LOADER_FAILED ? throw $failure : self::check($code);
                try {
                    $value = $loader($indices[$position->cdata]);
                } catch (\Throwable $failure) {
                    $reason = $acceptPrevious ? $failure::class . ': ' . $failure->getMessage() : throw $failure;
                    self::check(self::$cForPrevious->epg_cache_fail($batch, strtr($reason, "\0", ' ')));
                    continue;
                }
                self::callWithValue('epg_cache_supply', [$batch], $value);
            }
            foreach ($indices as $position => $index) {
                $values[$index] = self::callWithBuffer('epg_cache_batch_value', [$batch, $position], $code);
                $flags[$index] = $code === self::PREVIOUS;
            }
            $isPrevious = $flags;
            return $values;
        } finally {
            self::free($batch);
            $this->logWarnings();
        }
    }

    /**
     * Runs `$work` with a client that has a new ticket, and returns its result. A put through that
     * client is refused if its entry is invalidated after this moment. Begin the transaction inside
     * `$work`. That client cannot be used after `$work` returns.
     */
    public function withNewTicket(callable $work): mixed
    {
        $client = clone $this;
        $client->handle = $this->createOwned('epg_cache_with_new_ticket', 'epg_cache_close');
        try {
            return $work($client);
        } finally {
            self::free($client->handle);
        }
    }

    /**
     * Drops every entry that any argument selects. Once this returns, no new read gets one.
     *
     * @param Rows|array<Rows> $rows
     */
    public function invalidate(
        array $keys = [],
        array $pages = [],
        array $functions = [],
        string|array $tables = [],
        string|array $tags = [],
        bool $allTables = false,
        Rows|array $rows = [],
    ): void {
        $kept = [];
        [$cRows, $rowsLength] = self::cRowsArray($rows, $kept);
        $calls = $allTables ? [['all_tables']] : [];
        foreach ($keys as [$pageId, $funcId, $params]) {
            $params = self::params($pageId, $funcId, $params);
            $calls[] = ['key', $pageId, $funcId, $params, \strlen($params)];
        }
        foreach ($pages as $pageId) {
            self::params($pageId, 0, '');
            $calls[] = ['page', $pageId];
        }
        foreach ($functions as [$pageId, $funcId]) {
            self::params($pageId, $funcId, '');
            $calls[] = ['function', $pageId, $funcId];
        }
        foreach (['table' => $tables, 'tag' => $tags] as $kind => $names) {
            array_push($calls, ...array_map(fn ($name) => [$kind, self::checkNoNul($name)], array_values((array) $names)));
        }
        foreach ($calls as $call) {
            self::check(self::$c->{"epg_cache_invalidate_$call[0]"}($this->handle, ...array_slice($call, 1)));
        }
        if ($rowsLength > 0) {
            self::$cForRows ??= FFI::cdef(self::ROWS_DECLARATION, self::$library);
            self::check(self::$cForRows->epg_cache_invalidate_rows($this->handle, $cRows, $rowsLength));
        }
    }

    /** Drops every entry. */
    public function invalidateAll(): void
    {
        self::check(self::$c->epg_cache_invalidate_all($this->handle));
    }

    /** Waits until the cache has applied every database change committed before the call. */
    public function sync(): void
    {
        self::check(self::$c->epg_cache_sync($this->handle));
    }

    /** Returns the statistics that `epg-cache stats --json` prints. */
    public function stats(): array
    {
        return json_decode(self::callWithBuffer('epg_cache_stats', [$this->handle]), true, flags: JSON_THROW_ON_ERROR);
    }

    /** Lists the members of the daemon's fleet. Fails with REFUSED if it is not in a fleet. */
    public function members(): array
    {
        return json_decode(self::callWithBuffer('epg_cache_members', [$this->handle]), true, flags: JSON_THROW_ON_ERROR);
    }

    /** @return array{reads: 'direct'|'remote'|'unavailable', reason: string} */
    public function status(): array
    {
        $reads = self::$c->new('int');
        $reason = self::callWithBuffer('epg_cache_status', [$this->handle, FFI::addr($reads)]);
        return ['reads' => self::READS[$reads->cdata], 'reason' => $reason];
    }

    /** Checks the ids, which FFI would truncate to 32 bits, and encodes the params as the other clients do. */
    private static function params(int $pageId, int $funcId, string|array $params): string
    {
        if (($pageId | $funcId) & ~self::MAX_ID) {
            self::throwInvalid("a page id and a func id must be from 0 to 4294967295, not $pageId and $funcId");
        }
        if (\is_string($params)) {
            return $params;
        }
        ksort($params, SORT_STRING);
        $pairs = [];
        foreach ($params as $name => $values) {
            foreach (\is_array($values) && $values && array_is_list($values) ? $values : [$values] as $value) {
                if (!\is_string($value) && !\is_int($value)) {
                    self::throwInvalid("the param $name must be a string, an int or a list of one or more, not " . get_debug_type($value));
                }
                $pairs[] = urlencode((string) $name) . '=' . urlencode((string) $value);
            }
        }
        return str_replace('%2A', '*', implode('&', $pairs));
    }

    /** Calls a C function whose last arguments are a value and its put options (`epg_cache_terms`). */
    private static function callWithValue(string $function, array $arguments, string|array $value): int
    {
        $entry = (\is_string($value) ? ['value' => $value] : $value) + ['value' => null];
        [$putOptions, $kept] = [self::$c->new('terms'), []];
        foreach ($entry as $name => $field) {
            $isTime = (\is_int($field) || \is_float($field)) && $field < 1e15;
            match (true) {
                $name === 'value' ? \is_string($field) : $field === null => null,
                $name === 'tables', $name === 'tags' => $putOptions->$name = self::cStringArray((array) $field, $kept),
                $name === 'rows' => [$putOptions->rows, $putOptions->rows_len] = self::cRowsArray($field, $kept),
                ($name === 'ttl' || $name === 'expire_at') && $isTime && $field <= 0 => $putOptions->expire_at_unix_ms = 1,
                $name === 'ttl' && $isTime => $putOptions->ttl_ms = (int) ceil($field * 1000),
                $name === 'expire_at' && $isTime => $putOptions->expire_at_unix_ms = (int) ceil($field * 1000),
                $name === 'grace' && $isTime => $putOptions->grace_ms = (int) ceil(max($field, 0) * 1000),
                $name === 'ignore_database' && \is_bool($field) => $putOptions->ignore_database = $field,
                default => self::throwInvalid("a value cannot have '$name' => " . (\is_scalar($field) ? var_export($field, true) : get_debug_type($field))),
            };
        }
        array_push($arguments, $entry['value'], \strlen($entry['value']), FFI::addr($putOptions));
        return self::check(self::$c->$function(...$arguments));
    }

    /**
     * Builds a C array of `epg_cache_rows`. Its memory stays valid for as long as `$kept` lives.
     *
     * @return array{?CData, int} the array and its length
     */
    private static function cRowsArray(mixed $rows, array &$kept): array
    {
        $items = \is_array($rows) ? array_values($rows) : [$rows];
        if (!$items) {
            return [null, 0];
        }
        $kept[] = $list = self::$c->new('rows[' . \count($items) . ']');
        foreach ($items as $position => $item) {
            if (!$item instanceof Rows) {
                self::throwInvalid('rows must be a Rows or an array of them, not ' . get_debug_type($item));
            }
            $target = $list[$position];
            $target->table = self::cString($item->table, $kept);
            $target->column = self::cString($item->column ?? '', $kept);
            $target->values = self::cStringArray($item->values, $kept);
            // C takes zero for an open end, so a time of exactly zero moves outwards by a millisecond.
            $target->from_unix_ms = $item->fromUnixMs === 0 ? -1 : $item->fromUnixMs ?? 0;
            $target->to_unix_ms = $item->toUnixMs === 0 ? 1 : $item->toUnixMs ?? 0;
        }
        return [FFI::addr($list[0]), \count($items)];
    }

    /** Builds a null-terminated C array of strings. Its memory stays valid for as long as `$kept` lives. */
    private static function cStringArray(array $texts, array &$kept): CData
    {
        $kept[] = $list = self::$c->new('char *[' . (\count($texts) + 1) . ']');
        foreach (array_values($texts) as $position => $text) {
            $list[$position] = self::cString($text, $kept);
        }
        return FFI::addr($list[0]);
    }

    private static function cString(string $text, array &$kept): CData
    {
        $kept[] = $copy = self::$c->new('char[' . (\strlen(self::checkNoNul($text)) + 1) . ']');
        FFI::memcpy($copy, $text, \strlen($text));
        return FFI::addr($copy[0]);
    }

    private static function checkNoNul(string $text): string
    {
        return str_contains($text, "\0") ? self::throwInvalid('a name, or a value in rows, cannot hold a zero byte') : $text;
    }

    /** Calls a C function whose last argument is a buffer. Returns the buffer's contents, or null on a miss. */
    private static function callWithBuffer(string $function, array $arguments, ?int &$code = null): ?string
    {
        $arguments[] = $buffer = array_pop(self::$buffers) ?? self::$c->new('buffer[1]');
        $code = self::$c->$function(...$arguments);
        $filled = $buffer[0];
        $value = $code === self::OK || $code === self::PREVIOUS ? FFI::string($filled->data, $filled->len) : null;
        if ($filled->capacity > self::$maxKeptBytes) {
            self::$c->epg_cache_buffer_free($buffer);
        }
        self::$buffers[] = $buffer;
        return $code < 0 ? self::check($code) : $value;
    }

    private function createOwned(string $createFunction, string $freeFunction): CData
    {
        $object = self::$c->new('void *');
        self::check(self::$c->$createFunction($this->handle, FFI::addr($object)));
        self::$owned[spl_object_id($object)] = [$freeFunction, $object, self::$c->cast('uintptr_t *', FFI::addr($object))[0]];
        return $object;
    }

    /** Frees a C object and sets its pointer to null, so that the library rejects any later use. */
    private static function free(CData $object): void
    {
        [$freeFunction, , $address] = self::$owned[spl_object_id($object)] ?? [null, null, 0];
        if ($freeFunction !== null) {
            unset(self::$owned[spl_object_id($object)]);
            self::$c->$freeFunction($address);
            FFI::memset(FFI::addr($object), 0, PHP_INT_SIZE);
        }
    }

    private static function endRequest(): void
    {
        array_map(self::free(...), array_column(self::$owned, 1));
        array_map(fn (CData $buffer) => self::$c->epg_cache_buffer_free($buffer), self::$buffers);
        // Destructors and other shutdown functions may still use the cache, so free each buffer
        // straight after use from here on.
        self::$maxKeptBytes = 0;
    }

    /**
     * A fatal error skips destructors, and an `exit` in an earlier shutdown function skips ours. The
     * worker would then go on renewing the leases of a request that has ended. But PHP always closes
     * streams. By then FFI may have freed the types of its pointers, so this uses only addresses.
     *
     * @return resource
     */
    private static function openBatchGuard()
    {
        $wrapper = new class () {
            public static \Closure $onClose;
            public mixed $context;
            public function stream_open(): bool { return true; }
            public function stream_close(): void { (self::$onClose)(); }
        };
        $wrapper::$onClose = static function (): void {
            foreach (self::$owned as $id => [$freeFunction, , $address]) {
                if ($freeFunction === 'epg_cache_batch_free') {
                    unset(self::$owned[$id]);
                    self::$c->epg_cache_batch_free($address);
                }
            }
        };
        stream_wrapper_register('epg-cache-guard', $wrapper::class);
        $stream = fopen('epg-cache-guard://', 'r');
        stream_wrapper_unregister('epg-cache-guard');
        return $stream;
    }

    private function logWarnings(): void
    {
        while ($warning = self::callWithBuffer('epg_cache_take_warning', [$this->handle])) {
            error_log("epg-cache: $warning");
        }
    }

    private static function check(int $code): int
    {
        return $code < 0 ? throw new \RuntimeException(self::$c->epg_cache_error(), $code) : $code;
    }

    private static function throwInvalid(string $reason): never
    {
        throw new \RuntimeException($reason, self::INVALID);
    }
}
