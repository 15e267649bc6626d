"""Mesh a quarter of the cylinder and run CalculiX. Usage: solve.py OUTER_RADIUS H"""

import math
import subprocess
import sys
from pathlib import Path

INNER = 40.0
outer, h = map(float, sys.argv[1:])
across = round(1 / h)
around = 2 * across


def node(i: int, j: int) -> int:
    return 1 + i + j * (across + 1)


lines = ["*NODE"]
for j in range(around + 1):
    for i in range(across + 1):
        radius, angle = INNER + (outer - INNER) * i / across, math.pi / 2 * j / around
        x, y = radius * math.cos(angle), radius * math.sin(angle)
        lines.append(f"{node(i, j)}, {x:.12f}, {y:.12f}")
lines.append("*ELEMENT, TYPE=CPE4, ELSET=WALL")
for j in range(around):
    for i in range(across):
        corners = node(i, j), node(i + 1, j), node(i + 1, j + 1), node(i, j + 1)
        lines.append(", ".join(map(str, (1 + i + j * across, *corners))))
sets = {
    "*ELSET, ELSET=BORE": [1 + j * across for j in range(around)],
    "*NSET, NSET=ON_X_AXIS": [node(i, 0) for i in range(across + 1)],
    "*NSET, NSET=ON_Y_AXIS": [node(i, around) for i in range(across + 1)],
    "*NSET, NSET=GAUGE": [node(0, 0)],
}
for keyword, members in sets.items():
    lines += [keyword, *map(str, members)]
Path("mesh.inp").write_text("\n".join(lines) + "\n")
sys.exit(subprocess.run(["ccx", "cylinder"]).returncode)
