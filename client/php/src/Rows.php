<?php

declare(strict_types=1);

namespace EpgCache;

use DateTimeInterface;

/**
 * Selects rows of one table by the values of a column, by time, or by both:
 * `new Rows('programme', ['channel_id' => 7], from: $start, to: $stop)`.
 *
 * A value or a time that was misread would select other rows than the query did, and the entry
 * would outlive their change. So the constructor throws Client::INVALID instead of converting one.
 */
final class Rows
{
    /** The start of the year 10000. A larger number is most likely in milliseconds. */
    private const MAX_UNIX_SECONDS = 253_402_300_800;

    public readonly ?string $column;
    /** @var list<string> */
    public readonly array $values;
    public readonly ?int $fromUnixMs;
    public readonly ?int $toUnixMs;

    /**
     * The times are declared as `mixed` because PHP would otherwise turn the `false` of a failed
     * `strtotime` into 1970.
     *
     * @param array<string, int|string|array<int|string>> $matching one column, with its value or values
     * @param DateTimeInterface|int|float|null $from a number is in Unix seconds, and null is an open end
     * @param DateTimeInterface|int|float|null $to like `$from`, but excluded
     */
    public function __construct(public readonly string $table, array $matching = [], mixed $from = null, mixed $to = null)
    {
        $column = array_key_first($matching);
        if (\count($matching) > 1 || \is_int($column)) {
            self::throwInvalid("rows take one column, as in ['channel_id' => 7], not the keys " . implode(', ', array_keys($matching)));
        }
        $values = $column === null ? [] : $matching[$column];
        $toText = fn (mixed $value) => \is_string($value) || \is_int($value)
            ? (string) $value
            : self::throwInvalid("a value of $column must be a string or an int, not " . get_debug_type($value));
        $this->column = $column;
        $this->values = array_map($toText, \is_array($values) ? array_values($values) : [$values]);
        $this->fromUnixMs = $from === null ? null : (int) floor(self::unixMicros('from', $from) / 1000);
        $this->toUnixMs = $to === null ? null : (int) ceil(self::unixMicros('to', $to) / 1000);
    }

    private static function unixMicros(string $name, mixed $time): int|float
    {
        return match (true) {
            $time instanceof DateTimeInterface => $time->getTimestamp() * 1_000_000 + (int) $time->format('u'),
            !\is_int($time) && !\is_float($time) => self::throwInvalid("$name must be a DateTimeInterface, Unix seconds or null, not " . get_debug_type($time)),
            abs($time) < self::MAX_UNIX_SECONDS => round($time * 1_000_000),
            default => self::throwInvalid("$name is out of range: " . var_export($time, true) . '; give seconds, or null for an open end'),
        };
    }

    private static function throwInvalid(string $reason): never
    {
        throw new \RuntimeException($reason, Client::INVALID);
    }
}
