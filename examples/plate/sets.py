"""Write sets.inp: the supports, the loaded edge and the two gauges of Gmsh's mesh."""

from pathlib import Path

HALF_LENGTH = 100.0
nodes, elements, keyword = {}, {}, ""
for line in Path("mesh.inp").read_text().splitlines():
    if line.startswith("*"):
        keyword = line.split(",")[0].upper()
    elif keyword == "*NODE":
        number, x, y, _ = line.split(",")
        nodes[int(number)] = round(float(x), 6), round(float(y), 6)
    elif keyword == "*ELEMENT":
        number, *members = map(int, line.split(","))
        elements[number] = members

on_x_axis = [number for number, (_, y) in nodes.items() if y == 0]
on_y_axis = [number for number, (x, _) in nodes.items() if x == 0]
sets = {
    "ON_X_AXIS": on_x_axis,
    "ON_Y_AXIS": on_y_axis,
    "NOTCH": [min(on_x_axis, key=nodes.get)],
    "END": [max(on_y_axis, key=nodes.get)],
}
lines = []
for name, members in sets.items():
    lines += [f"*NSET, NSET={name}", *map(str, members)]
lines.append("*SURFACE, NAME=LOADED")
for number, members in elements.items():
    for face, middle in enumerate(members[3:], start=1):
        if nodes[middle][1] == HALF_LENGTH:
            lines.append(f"{number}, S{face}")
Path("sets.inp").write_text("\n".join(lines) + "\n")
