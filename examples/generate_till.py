"""Make up a till's export for two shops. Run from examples/, it writes till.csv there."""

import datetime
from pathlib import Path

import numpy as np

ITEMS = {"Rye loaf": (3.5, 4.5), "Plum tart": (1.5, 3.2), "Seed roll": (5, 0.9)}  # Receipts a day, and the price.
WEEK = (0.8, 0.8, 0.9, 1.0, 1.3, 1.8, 0.6)

generator, lines = np.random.default_rng(0), ["Date,Receipt,Shop,Item,Qty,Total"]
for day in range(70):
    date = datetime.date(2024, 4, 1) + datetime.timedelta(day)
    for shop, size in (("North", 1.0), ("Quay", 0.2)):
        for item, (receipts, price) in ITEMS.items():
            for _ in range(generator.poisson(size * receipts * WEEK[date.weekday()])):
                quantity = 1 + generator.poisson(1.5)
                lines.append(f"{date},{5000 + len(lines)},{shop},{item},{quantity},{quantity * price:.2f}")
Path("till.csv").write_text("\n".join(lines) + "\n")
print(f"generated {len(lines) - 1} rows")
