<?php

// Times the hits of one cache: hits.php NAME.
// For each line of input it runs one timed turn, and prints the nanoseconds per hit.

declare(strict_types=1);

require __DIR__ . '/../../client/php/src/Client.php';

const HITS_BETWEEN_CLOCK_READS = 256;

/** Returns the cache's put and get functions. Every get is a closure, so that all have that overhead. */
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
    $size = $plan['value_bytes'];
    [$put, $get] = contender($name, $plan);
    $values = str_split(file_get_contents('values'), $size);
    array_map($put, $plan['keys'], $values);
    array_map($get, $plan['keys']) === $values || exit('the wrong bytes came back');
    $requested = array_map(fn (int $index) => $plan['keys'][$index], $plan['requests']);
    $batches = array_chunk($requested, HITS_BETWEEN_CLOCK_READS);

    while (fgets(STDIN) !== false) {
        [$start, $elapsed] = [hrtime(true), 0];
        for ($done = 0; $elapsed < $plan['turn_ns']; $done++) {
            foreach ($batches[$done % count($batches)] as $key) {
                strlen($get($key)) === $size || exit('the wrong bytes came back');
            }
            $elapsed = hrtime(true) - $start;
        }
        echo $elapsed / $done / HITS_BETWEEN_CLOCK_READS, "\n";
    }
}

ini_set('memory_limit', '512M');
main($argv[1]);
