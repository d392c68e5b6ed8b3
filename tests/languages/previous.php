<?php
// The previous value in the PHP client. Usage: php previous.php ADDRESS

require __DIR__ . '/../../client/php/src/Client.php';
require __DIR__ . '/checks.php';

use EpgCache\Client;

$cache = new Client($argv[1], ['lease' => 60, 'wait' => 60, 'timeout' => 60]);
ini_set('error_log', 'warnings');

$putExpired = function (string $key, string $value = 'old') use ($cache) {
    same($cache->put(1, 2, $key, ['value' => $value, 'ttl' => 0.2, 'grace' => 600]), 'stored');
    while ($cache->get(1, 2, $key) !== null) {
        usleep(10000);
    }
};
$load = fn (string $key, callable $loader) => [$cache->getOrLoad(1, 2, $key, $loader, acceptPrevious: true, isPrevious: $isPrevious), $isPrevious];
$fail = fn ($cause = '') => throw new RuntimeException("the database\0 is down: $cause", 7);

foreach (['', random_bytes(3_500_000)] as $old) {
    $putExpired('a', $old);
    same($load('a', $fail), [$old, true]);
    fails(7, 'down', fn () => $cache->getOrLoad(1, 2, 'a', $fail));
    $reload = function () use ($load, $cache, &$meanwhile) {
        $meanwhile = [$load('a', fn () => 'a second load'), $cache->get(1, 2, 'a')];
        return 'new';
    };
    same($load('a', $reload), ['new', false]);
    same($meanwhile, [[$old, true], null]);
    same($load('a', $fail), ['new', false]);
}
same(str_contains(file_get_contents('warnings'), 'RuntimeException: the database  is down'), true);
same($cache->stats()['total']['previous_values'], 4);

$putExpired('a');
fails(7, 'down', fn () => $load('a', fn () => $fail($cache->invalidateAll())));

$putExpired('b');
$keys = ['first' => [1, 2, 'b'], 'second' => [1, 2, 'c'], 'third' => [1, 2, 'd']];
fails(7, 'second', fn () => $cache->getOrLoadBatch($keys, $fail, acceptPrevious: true));
$values = $cache->getOrLoadBatch($keys, fn ($name) => $name === 'first' ? $fail() : 'new', true, $isPrevious);
same($values, ['first' => 'old', 'second' => 'new', 'third' => 'new']);
same($isPrevious, ['first' => true, 'second' => false, 'third' => false]);

foreach ([86401, INF, NAN, '1'] as $grace) {
    fails(Client::INVALID, 'grace', fn () => $cache->put(1, 2, 'a', ['value' => '', 'grace' => $grace]));
}
echo 'done';
