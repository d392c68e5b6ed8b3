<?php

// One contender's hits: hits.php NAME. It takes a turn for each line of input, and prints the time.

declare(strict_types=1);

require __DIR__ . '/../../client/php/src/Client.php';

const BETWEEN_CLOCKS = 256;

/** Its way to store, and its way to get. Each get is behind a closure, so that all pay for one. */
function contender(string $name, array $plan): array
{
    if ($name === 'apcu') {
        return [apcu_store(...), fn (string $key) => apcu_fetch($key)];
    }
    if ($name === 'epg_cache') {
        $ours = new EpgCache\Client($plan['daemon']);
        return [fn ($key, $value) => $ours->put(1, 2, $key, $value), fn (string $key) => $ours->get(1, 2, $key)];
    }
    $theirs = new Memcached();
    $theirs->addServer($plan['memcached'], 0);
    $theirs->setOption(Memcached::OPT_COMPRESSION, false);
    return [$theirs->set(...), fn (string $key) => $theirs->get($key)];
}

function main(string $name): void
{
    $plan = json_decode(file_get_contents('plan.json'), true);
    [$size, [$put, $get]] = [$plan['value_bytes'], contender($name, $plan)];
    $values = str_split(file_get_contents('values'), $size);
    array_map($put, $plan['keys'], $values);
    array_map($get, $plan['keys']) === $values || exit('the wrong bytes came back');
    $runs = array_chunk(array_map(fn (int $index) => $plan['keys'][$index], $plan['requests']), BETWEEN_CLOCKS);

    while (fgets(STDIN) !== false) {
        [$start, $elapsed] = [hrtime(true), 0];
        for ($done = 0; $elapsed < $plan['turn_ns']; $done++) {
            foreach ($runs[$done % count($runs)] as $key) {
                strlen($get($key)) === $size || exit('the wrong bytes came back');
            }
            $elapsed = hrtime(true) - $start;
        }
        echo $elapsed / $done / BETWEEN_CLOCKS, "\n";
    }
}

ini_set('memory_limit', '512M');
main($argv[1]);
