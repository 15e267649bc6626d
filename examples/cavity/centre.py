"""Print the speed of the return flow at the cavity's centre, where four cells meet."""

import math
import re
from pathlib import Path

field = Path("0.1/U").read_text().partition("boundaryField")[0]
u = [float(found) for found in re.findall(r"^\((\S+) \S+ \S+\)$", field, re.MULTILINE)]
n = math.isqrt(len(u))
if n % 2:
    raise SystemExit(f"Error: the number of cells on a side must be even, not {n}.")
middle = (n // 2 - 1, n // 2)
print(
    "backflow =", -sum(u[row * n + column] for row in middle for column in middle) / 4
)
