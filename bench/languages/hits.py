"""One contender's hits: hits.py NAME. It takes a turn for each line of input, and prints the time."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter_ns
from typing import Any

BETWEEN_CLOCKS = 256


def contender(name: str, plan: dict[str, Any]) -> tuple[list[Any], Callable[..., Any], Any]:
    """Its keys, its way to store, and its way to get."""
    if name == "epg_cache":
        from epg_cache import Client, Key

        ours = Client(plan["daemon"])
        return [Key(1, 2, it) for it in plan["keys"]], ours.put, ours.get
    import pymemcache  # type: ignore[import-untyped]

    theirs = pymemcache.Client(plan["memcached"], default_noreply=False)
    return [it.encode() for it in plan["keys"]], theirs.set, theirs.get


def main() -> None:
    plan, data = json.loads(Path("plan.json").read_text()), Path("values").read_bytes()
    size, (keys, put, get) = plan["value_bytes"], contender(sys.argv[1], plan)
    values = [data[at : at + size] for at in range(0, len(data), size)]
    for key, value in zip(keys, values, strict=True):
        put(key, value)
    if [get(key) for key in keys] != values:
        sys.exit("the wrong bytes came back")
    asked = [keys[index] for index in plan["requests"]]
    runs = [asked[at : at + BETWEEN_CLOCKS] for at in range(0, len(asked), BETWEEN_CLOCKS)]

    for _ in sys.stdin:
        start, elapsed, done = perf_counter_ns(), 0, 0
        while elapsed < plan["turn_ns"]:
            for key in runs[done % len(runs)]:
                if len(get(key)) != size:
                    sys.exit("the wrong bytes came back")
            elapsed, done = perf_counter_ns() - start, done + 1
        print(elapsed / done / BETWEEN_CLOCKS, flush=True)


main()
