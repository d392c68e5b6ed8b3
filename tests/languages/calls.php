<?php
// Every call of the PHP client, with valid and invalid arguments. Usage: php calls.php ADDRESS

require __DIR__ . '/../../client/php/src/Client.php';
require __DIR__ . '/../../client/php/src/Rows.php';
require __DIR__ . '/checks.php';

use EpgCache\Client;
use EpgCache\Rows;

$cache = new Client($argv[1], ['lease' => 60, 'wait' => 60, 'timeout' => 60]);
foreach (['direct' => $cache, 'remote' => new Client($argv[1], ['direct' => false, 'timeout' => 60])] as $reads => $client) {
    same($client->status()['reads'], $reads);
    same($client->get(1, 2, "a\0$reads"), null);
    foreach (['', "\0rows", random_bytes(3 << 20), '0'] as $value) {
        same($client->put(1, 2, "a\0$reads", $value), 'stored');
        same($client->get(1, 2, "a\0$reads"), $value);
        same($client->getOrLoad(1, 2, "a\0$reads", fn () => 'loaded'), $value);
    }
}
same([$cache->stats()['total']['direct_hits'], $cache->stats()['total']['misses']], [8, 2]);

$vectors = json_decode(file_get_contents(__DIR__ . '/../../client/key-vectors.json'), true);
$vectors[] = ['params' => [['9', 1], ['10', '%2A']], 'encoded' => '10=%252A&9=1'];
foreach ($vectors as $funcId => $vector) {
    $named = [];
    foreach ($vector['params'] as [$name, $value]) {
        $named[$name][] = $value;
    }
    $cache->put(3, $funcId, $vector['encoded'], 'found');
    same($cache->get(3, $funcId, $named), 'found');
}

$keys = ['a' => [4, 1, ''], 'b' => [4, 2, ['n' => 1]], 7 => [5, 1, '']];
$values = [
    'a' => ['value' => 'A', 'tables' => 'programme', 'ttl' => 900],
    'b' => ['value' => 'B', 'tables' => ['channel', 'logo'], 'tags' => ['names'], 'expire_at' => time() + 900],
    7 => ['value' => 'C', 'ignore_database' => true, 'ttl' => null],
];
foreach ([
    [[], ['a', 'b', 7]],
    [[], []],
    [['keys' => [$keys['b']]], ['b']],
    [['pages' => [4]], ['a', 'b']],
    [['functions' => [[5, 1]]], [7]],
    [['tables' => 'logo'], ['b']],
    [['tags' => ['names'], 'tables' => ['programme']], ['a', 'b']],
    [['allTables' => true], ['a', 'b']],
    [[[], [], [], [], [], true], ['a', 'b']],
] as [$arguments, $dropped]) {
    $cache->invalidate(...$arguments);
    $loaded = [];
    $load = function ($index) use ($values, &$loaded) {
        return $values[$loaded[] = $index];
    };
    same($cache->getOrLoadBatch($keys, $load), ['a' => 'A', 'b' => 'B', 7 => 'C']);
    same($loaded, $dropped);
}
same($cache->put(6, 1, '', ['value' => '', 'ttl' => 0]), 'declined');
same($cache->put(6, 1, '', ['value' => '', 'expire_at' => time() - 1]), 'declined');

$at = fn (int $hour) => 1798156800 + $hour * 3600;
$channel = fn ($ids, ...$times) => new Rows('programme', ['channel_id' => $ids], ...$times);
$entries = [
    'early' => ['value' => '', 'rows' => $channel(1, $at(0), new DateTimeImmutable('2026-12-25 04:00 +01:00'))],
    'late' => ['value' => '', 'rows' => [$channel('1', from: $at(18) + 0.5)]],
    'two' => ['value' => '', 'rows' => [$channel([5 => 2, 'bbc1']), $channel(4)], 'tables' => 'channel'],
    'table' => ['value' => '', 'rows' => [], 'tables' => 'programme'],
];
foreach ([
    [['rows' => $channel(9)], ['table']],
    [['rows' => $channel(1)], ['early', 'late', 'table']],
    [['rows' => $channel('bbc1')], ['two', 'table']],
    [['rows' => $channel(1, $at(3), $at(18))], ['table']],
    [['rows' => $channel(1, to: 0)], ['table']],
    [['rows' => [$channel(1, to: $at(1)), $channel(4)]], ['early', 'two', 'table']],
    [['rows' => new Rows('programme', from: $at(99))], ['late', 'two', 'table']],
    [['rows' => $channel(9), 'tables' => 'channel'], ['two', 'table']],
    [['tables' => 'logo'], []],
] as [$arguments, $dropped]) {
    foreach ($entries as $name => $entry) {
        $cache->put(9, 1, $name, $entry);
        $cache->getOrLoad(9, 2, $name, fn () => $entry);
    }
    $cache->invalidate(...$arguments);
    foreach ([1, 2] as $funcId) {
        same(array_values(array_filter(array_keys($entries), fn ($name) => $cache->get(9, $funcId, $name) === null)), $dropped);
    }
}
$rounded = $channel(1, new DateTime('1969-12-31 23:59:59.9985 UTC'), 2.0001);
same([$rounded->fromUnixMs, $rounded->toUnixMs], [-2, 2001]);

ini_set('error_log', 'rows-warnings');
foreach ([
    [Client::REFUSED, 'scope-columns', new Rows('programme', ['title' => 'News'])],
    [Client::INVALID, 'no value', $channel([])],
    [Client::INVALID, 'neither', new Rows('programme')],
    [Client::INVALID, 'ends before', $channel(1, $at(2), $at(1))],
] as [$code, $cause, $rows]) {
    $entry = ['value' => 'loaded', 'rows' => $rows];
    fails($code, $cause, fn () => $cache->put(9, 3, '', $entry));
    fails($code, $cause, fn () => $cache->invalidate(rows: $rows));
    same([$cache->getOrLoad(9, 3, '', fn () => $entry), $cache->get(9, 3)], ['loaded', null]);
    same(str_contains(file_get_contents('rows-warnings'), $cause), true);
}
foreach (['null' => null, 'bool' => true, 'float' => [1.0], 'array' => [[1]]] as $type => $ids) {
    fails(Client::INVALID, "channel_id must be a string or an int, not $type", fn () => $channel($ids));
}
fails(Client::INVALID, 'from must be', fn () => $channel(1, strtotime('no time')));
fails(Client::INVALID, 'to must be', fn () => $channel(1, to: '2026-12-25'));
fails(Client::INVALID, 'give seconds', fn () => $channel(1, $at(0) * 1000));
fails(Client::INVALID, 'NAN', fn () => $channel(1, NAN));
fails(Client::INVALID, 'one column', fn () => new Rows('programme', ['a' => 1, 'b' => 2]));
fails(Client::INVALID, 'one column', fn () => new Rows('programme', [7]));
fails(Client::INVALID, 'zero byte', fn () => $cache->invalidate(rows: $channel("1\0")));
fails(Client::INVALID, 'a Rows', fn () => $cache->getOrLoad(9, 3, '', fn () => ['value' => '', 'rows' => 'programme']));
same($cache->getOrLoad(9, 3, '', fn () => 'the lease was given up'), 'the lease was given up');

$ended = $cache->withNewTicket(function (Client $transaction) use ($cache) {
    $cache->invalidateAll();
    $cache->sync();
    same($transaction->getOrLoad(6, 1, '', fn () => 'snapshot'), 'snapshot');
    same($transaction->put(6, 1, '', 'snapshot'), 'overtaken');
    return $transaction;
});
same($cache->get(6, 1), null);
fails(Client::INVALID, 'client', fn () => $ended->get(6, 1));

fails(9, 'query', fn () => $cache->getOrLoad(7, 1, '', fn () => throw new RuntimeException('query', 9)));
same($cache->getOrLoad(7, 1, '', fn () => $cache->getOrLoad(7, 2, '', fn () => 'inner')), 'inner');

fails(Client::INVALID, '4294967297', fn () => $cache->get((1 << 32) + 1, 2));
fails(Client::INVALID, '-1', fn () => $cache->invalidate(pages: [-1]));
fails(Client::INVALID, 'hd', fn () => $cache->get(1, 2, ['hd' => true]));
fails(Client::INVALID, 'ids', fn () => $cache->get(1, 2, ['ids' => []]));
fails(Client::INVALID, 'zero byte', fn () => $cache->invalidate(tags: "a\0b"));
fails(Client::INVALID, "'table'", fn () => $cache->put(1, 2, '', ['value' => '', 'table' => 'a']));
fails(Client::INVALID, "'ttl'", fn () => $cache->put(1, 2, '', ['value' => '', 'ttl' => '1h']));
fails(Client::INVALID, "'value'", fn () => $cache->put(1, 2, '', []));
fails(Client::INVALID, 'laese', fn () => new Client($argv[1], ['laese' => 1]));

// Signals come while calls wait, and their handler reads another key.
[$remote, $handled] = [new Client($argv[1], ['direct' => false, 'timeout' => 60]), 0];
array_map(fn ($name) => $remote->put(8, 1, $name, $name), ['a', 'b']);
pcntl_async_signals(true);
pcntl_signal(SIGUSR1, function () use ($remote, &$handled) {
    $handled += (int) ($remote->get(8, 1, 'b') === 'b');
});
$sender = proc_open('for _ in $(seq 50); do kill -USR1 ' . getmypid() . '; sleep 0.002; done', [], $pipes);
while (proc_get_status($sender)['running']) {
    same($remote->get(8, 1, 'a'), 'a');
}
same($handled > 0, true);

ini_set('error_log', 'warnings');
$withoutDaemon = new Client('unix:absent');
same([$withoutDaemon->get(1, 2), $withoutDaemon->getOrLoad(1, 2, '', fn () => 'rows')], [null, 'rows']);
fails(Client::UNAVAILABLE, 'absent', fn () => $withoutDaemon->sync());
same(substr_count(file_get_contents('warnings'), 'epg-cache: the cache is unavailable'), 1);
echo 'done';
