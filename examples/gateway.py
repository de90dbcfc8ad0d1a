"""Prints an hour of a made-up gateway's log, as JSON Lines. The tutorial asks questions of it."""

import json
import random

rng = random.Random(0)
PATHS = ["/search", "/cart", "/checkout", "/login"]

for second in range(3600):
    for _ in range(5):
        path = rng.choices(PATHS, [10, 4, 1, 3])[0]
        guessing = path == "/login" and rng.random() < 0.3
        network = "203.0.113" if guessing else f"10.{rng.randrange(4)}.{rng.randrange(100)}"
        failing = rng.random() < (0.2 if path == "/checkout" else 0.01)
        refused = guessing or (path == "/login" and rng.random() < 0.1)
        record = {
            "time": 1769850000 + second,
            "ip": f"{network}.{rng.randrange(1, 255)}",
            "customer": f"customer-{int(rng.paretovariate(0.7))}",
            "request": {"url": f"{path}?session={rng.randrange(10**6)}"},
            "status": 401 if refused else 503 if failing else 200,
            "bytes": rng.randrange(200, 20_000),
        }
        if path == "/search":  # only one search in a hundred is logged
            record["sampling_rate"] = 100
        print(json.dumps(record))
