<?php

declare(strict_types=1);

namespace EpgCache;

use FFI;
use FFI\CData;

/**
 * A handle to one daemon, through libepgcache. Its connection lasts as long as the process.
 *
 * A key is a page id, a func id and params: a string, or an array of names and values. A value is a
 * string, or an array of `value` and any of `tables`, `tags`, `ttl`, `expire_at` (both in seconds)
 * and `ignore_database`. A failed call throws a RuntimeException with one of the codes below.
 */
final class Client
{
    public const INVALID = -1;
    public const UNAVAILABLE = -2;
    public const REFUSED = -3;

    private const OK = 0;
    private const OUTCOMES = [self::OK => 'stored', 3 => 'overtaken', 'suspended', 'declined'];
    private const READS = ['direct', 'remote', 'unavailable'];
    private const MAX_ID = 0xFFFFFFFF;
    private const DECLARATIONS = <<<'C'
        typedef struct { char *data; size_t len; size_t capacity; } buffer;
        typedef struct { char **tables; char **tags; uint64_t ttl_ms; uint64_t expire_at_unix_ms; bool ignore_database; uint64_t reserved[4]; } terms;
        const char *epg_cache_error(void);
        void epg_cache_buffer_free(buffer *);
        int epg_cache_connect_shared(const char *, const char *, void **);
        int epg_cache_with_new_ticket(void *, void **);
        void epg_cache_close(void *);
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
        void epg_cache_batch_free(void *);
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

    private static FFI $c;
    /** @var list<CData> Idle buffers. A signal handler may use the cache in the middle of a call. */
    private static array $buffers = [];
    private static object $lastResort;
    /** @var array<int, array{string, CData}> What this request must free, each with the function for that. */
    private static array $owned = [];
    /** A buffer that holds more is freed at once. */
    private static int $maxKeptBytes = 256 << 10;

    private CData $handle;

    /**
     * This needs no daemon: while there is none, reads miss and loaders answer.
     *
     * @param array<string, int|float|bool|string> $options such as `timeout`, `direct` and `token_file`
     * @param string $library where libepgcache is; a request's first client decides
     */
    public function __construct(string $address = '127.0.0.1:7411', #[\SensitiveParameter] array $options = [], string $library = 'libepgcache.so')
    {
        if (!isset(self::$c)) {
            self::$c = FFI::cdef(self::DECLARATIONS, $library);
            // `exit` and fatal errors skip `finally`, and an `exit` in an earlier shutdown function
            // skips later ones, though not destructors.
            register_shutdown_function(self::endRequest(...));
            self::$lastResort = new class (self::endRequest(...)) {
                public function __construct(private \Closure $end) {}
                public function __destruct() { ($this->end)(); }
            };
        }
        $this->handle = self::$c->new('void *');
        $options = http_build_query($options, '', '&', PHP_QUERY_RFC3986);
        self::check(self::$c->epg_cache_connect_shared(self::text($address), $options, FFI::addr($this->handle)));
    }

    /** Returns the cached value, or null. */
    public function get(int $pageId, int $funcId, string|array $params = ''): ?string
    {
        $params = self::params($pageId, $funcId, $params);
        $value = self::read('epg_cache_get', $this->handle, $pageId, $funcId, $params, \strlen($params));
        if ($value === null) {
            $this->logWarnings();
        }
        return $value;
    }

    /**
     * Stores a value, which may have been read before a change: prefer getOrLoad.
     *
     * @return 'stored'|'overtaken'|'suspended'|'declined'
     */
    public function put(int $pageId, int $funcId, string|array $params, string|array $value): string
    {
        $params = self::params($pageId, $funcId, $params);
        $code = self::send('epg_cache_put', [$this->handle, $pageId, $funcId, $params, \strlen($params)], $value);
        return self::OUTCOMES[$code];
    }

    /**
     * Returns the cached value, or runs the loader and caches what it returns. Of all the callers
     * that miss a key at once, one loads it. With the daemon away the loader answers alone.
     *
     * @param callable(): (string|array) $loader
     */
    public function getOrLoad(int $pageId, int $funcId, string|array $params, callable $loader): string
    {
        $params = self::params($pageId, $funcId, $params);
        return self::read('epg_cache_peek', $this->handle, $pageId, $funcId, $params, \strlen($params))
            ?? $this->getOrLoadBatch([[$pageId, $funcId, $params]], fn () => $loader())[0];
    }

    /**
     * As getOrLoad, with one round trip for the misses. The result has the indices of `$keys`.
     *
     * @param array<array{int, int, string|array}> $keys
     * @param callable(array-key): (string|array) $loader gets the index of a key
     * @return array<string>
     */
    public function getOrLoadBatch(array $keys, callable $loader): array
    {
        [$indices, $place, $values] = [array_keys($keys), self::$c->new('size_t'), []];
        $batch = $this->make('epg_cache_batch_new', 'epg_cache_batch_free');
        try {
            foreach ($keys as [$pageId, $funcId, $params]) {
                $params = self::params($pageId, $funcId, $params);
                self::check(self::$c->epg_cache_batch_add($batch, $pageId, $funcId, $params, \strlen($params)));
            }
            while (self::check(self::$c->epg_cache_batch_next($batch, FFI::addr($place))) !== self::OK) {
                self::send('epg_cache_supply', [$batch], $loader($indices[$place->cdata]));
            }
            foreach ($indices as $place => $index) {
                $values[$index] = self::read('epg_cache_batch_value', $batch, $place);
            }
            return $values;
        } finally {
            self::free($batch);
            $this->logWarnings();
        }
    }

    /**
     * Runs `$work` with a client whose puts are refused if a change comes after this moment, and
     * returns its result. Begin a transaction inside it. That client is of no use afterwards.
     */
    public function withNewTicket(callable $work): mixed
    {
        $client = clone $this;
        $client->handle = $this->make('epg_cache_with_new_ticket', 'epg_cache_close');
        try {
            return $work($client);
        } finally {
            self::free($client->handle);
        }
    }

    /** Drops every entry that any argument covers. Once this returns, no reader gets one. */
    public function invalidate(
        array $keys = [],
        array $pages = [],
        array $functions = [],
        string|array $tables = [],
        string|array $tags = [],
        bool $allTables = false,
    ): void {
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
            array_push($calls, ...array_map(fn ($name) => [$kind, self::text($name)], array_values((array) $names)));
        }
        foreach ($calls as $call) {
            self::check(self::$c->{"epg_cache_invalidate_$call[0]"}($this->handle, ...array_slice($call, 1)));
        }
    }

    /** Drops every entry. */
    public function invalidateAll(): void
    {
        self::check(self::$c->epg_cache_invalidate_all($this->handle));
    }

    /** Returns once every change committed before the call has reached the cache. */
    public function sync(): void
    {
        self::check(self::$c->epg_cache_sync($this->handle));
    }

    /** Returns what `epg-cache stats --json` prints. */
    public function stats(): array
    {
        return json_decode(self::read('epg_cache_stats', $this->handle), true, flags: JSON_THROW_ON_ERROR);
    }

    /** Returns the daemon's fleet. A daemon that is in none refuses. */
    public function members(): array
    {
        return json_decode(self::read('epg_cache_members', $this->handle), true, flags: JSON_THROW_ON_ERROR);
    }

    /** @return array{reads: 'direct'|'remote'|'unavailable', reason: string} */
    public function status(): array
    {
        $reads = self::$c->new('int');
        $reason = self::read('epg_cache_status', $this->handle, FFI::addr($reads));
        return ['reads' => self::READS[$reads->cdata], 'reason' => $reason];
    }

    /** Checks a key, whose ids FFI would cut to 32 bits, and encodes it as the other clients do. */
    private static function params(int $pageId, int $funcId, string|array $params): string
    {
        if (($pageId | $funcId) & ~self::MAX_ID) {
            self::refuse("a page id and a func id must be from 0 to 4294967295, not $pageId and $funcId");
        }
        if (\is_string($params)) {
            return $params;
        }
        ksort($params, SORT_STRING);
        $pairs = [];
        foreach ($params as $name => $values) {
            foreach (\is_array($values) && $values && array_is_list($values) ? $values : [$values] as $value) {
                if (!\is_string($value) && !\is_int($value)) {
                    self::refuse("the param $name must be a string, an int or a list of one or more, not " . get_debug_type($value));
                }
                $pairs[] = urlencode((string) $name) . '=' . urlencode((string) $value);
            }
        }
        return str_replace('%2A', '*', implode('&', $pairs));
    }

    /** Calls a function whose last arguments are a value and its terms. */
    private static function send(string $function, array $arguments, string|array $value): int
    {
        $entry = (\is_string($value) ? ['value' => $value] : $value) + ['value' => null];
        [$terms, $kept] = [self::$c->new('terms'), []];
        foreach ($entry as $name => $it) {
            $isTime = (\is_int($it) || \is_float($it)) && $it < 1e15;
            match (true) {
                $name === 'value' ? \is_string($it) : $it === null => null,
                $name === 'tables', $name === 'tags' => $terms->$name = self::texts((array) $it, $kept),
                ($name === 'ttl' || $name === 'expire_at') && $isTime && $it <= 0 => $terms->expire_at_unix_ms = 1,
                $name === 'ttl' && $isTime => $terms->ttl_ms = (int) ceil($it * 1000),
                $name === 'expire_at' && $isTime => $terms->expire_at_unix_ms = (int) ceil($it * 1000),
                $name === 'ignore_database' && \is_bool($it) => $terms->ignore_database = $it,
                default => self::refuse("a value cannot have '$name' => " . (\is_scalar($it) ? var_export($it, true) : get_debug_type($it))),
            };
        }
        array_push($arguments, $entry['value'], \strlen($entry['value']), FFI::addr($terms));
        return self::check(self::$c->$function(...$arguments));
    }

    /** A C list of texts, which lasts as long as `$kept`. */
    private static function texts(array $texts, array &$kept): CData
    {
        $kept[] = $list = self::$c->new('char *[' . (\count($texts) + 1) . ']');
        foreach (array_values($texts) as $place => $text) {
            $kept[] = $copy = self::$c->new('char[' . (\strlen(self::text($text)) + 1) . ']');
            FFI::memcpy($copy, $text, \strlen($text));
            $list[$place] = FFI::addr($copy[0]);
        }
        return FFI::addr($list[0]);
    }

    private static function text(string $text): string
    {
        return str_contains($text, "\0") ? self::refuse('a name cannot hold a zero byte') : $text;
    }

    /** Calls a function whose last argument is a buffer. Returns null for a miss. */
    private static function read(string $function, mixed ...$arguments): ?string
    {
        $arguments[] = $buffer = array_pop(self::$buffers) ?? self::$c->new('buffer[1]');
        $code = self::$c->$function(...$arguments);
        $filled = $buffer[0];
        $value = $code === self::OK ? FFI::string($filled->data, $filled->len) : null;
        if ($filled->capacity > self::$maxKeptBytes) {
            self::$c->epg_cache_buffer_free($buffer);
        }
        self::$buffers[] = $buffer;
        return $code < 0 ? self::check($code) : $value;
    }

    private function make(string $maker, string $freer): CData
    {
        $object = self::$c->new('void *');
        self::check(self::$c->$maker($this->handle, FFI::addr($object)));
        self::$owned[spl_object_id($object)] = [$freer, $object];
        return $object;
    }

    /** Leaves a null pointer, which the library refuses. */
    private static function free(CData $object): void
    {
        [$freer] = self::$owned[spl_object_id($object)] ?? [null];
        if ($freer !== null) {
            unset(self::$owned[spl_object_id($object)]);
            self::$c->$freer($object);
            FFI::memset(FFI::addr($object), 0, PHP_INT_SIZE);
        }
    }

    private static function endRequest(): void
    {
        array_map(self::free(...), array_column(self::$owned, 1));
        array_map(fn (CData $it) => self::$c->epg_cache_buffer_free($it), self::$buffers);
        // Destructors and other shutdown functions may still use the cache.
        self::$maxKeptBytes = 0;
    }

    private function logWarnings(): void
    {
        while ($warning = self::read('epg_cache_take_warning', $this->handle)) {
            error_log("epg-cache: $warning");
        }
    }

    private static function check(int $code): int
    {
        return $code < 0 ? throw new \RuntimeException(self::$c->epg_cache_error(), $code) : $code;
    }

    private static function refuse(string $reason): never
    {
        throw new \RuntimeException($reason, self::INVALID);
    }
}
