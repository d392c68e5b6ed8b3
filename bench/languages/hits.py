"""Times the hits of one cache: hits.py NAME.

For each line of input it runs one timed turn, and prints the nanoseconds per hit.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter_ns
from typing import Any

HITS_BETWEEN_CLOCK_READS = 256


def contender(name: str, plan: dict[str, Any]) -> tuple[list[Any], Callable[..., Any], Any]:
    """Returns the keys in the form that this cache takes, and its put and get functions."""
    if name == "epg_cache":
        from epg_cache import Client, Key

        ours = Client(plan["daemon"])
        return [Key(1, 2, key) for key in plan["keys"]], ours.put, ours.get
    import pymemcache  # type: ignore[import-untyped]

    theirs = pymemcache.Client(plan["memcached"], default_noreply=False)
    return [key.encode() for key in plan["keys"]], theirs.set, theirs.get


def main() -> None:
    plan, data = json.loads(Path("plan.json").read_text()), Path("values").read_bytes()
    size = plan["value_bytes"]
    keys, put, get = contender(sys.argv[1], plan)
    values = [data[at : at + size] for at in range(0, len(data), size)]
    for key, value in zip(keys, values, strict=True):
        put(key, value)
    if [get(key) for key in keys] != values:
        sys.exit("the wrong bytes came back")
    requested = [keys[index] for index in plan["requests"]]
    batches = [
        requested[at : at + HITS_BETWEEN_CLOCK_READS]
        for at in range(0, len(requested), HITS_BETWEEN_CLOCK_READS)
    ]

    for _ in sys.stdin:
        start, elapsed, done = perf_counter_ns(), 0, 0
        while elapsed < plan["turn_ns"]:
            for key in batches[done % len(batches)]:
                if len(get(key)) != size:
                    sys.exit("the wrong bytes came back")
            elapsed, done = perf_counter_ns() - start, done + 1
        print(elapsed / done / HITS_BETWEEN_CLOCK_READS, flush=True)


main()
