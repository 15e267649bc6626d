"""A stand-in for your solver: the third axial frequency of a fixed-free bar.

Usage: python solve.py MODULUS DENSITY LENGTH H, for 1 / H equal linear elements.
"""

import math
import sys

modulus, density, length, h = map(float, sys.argv[1:])
elements = round(1 / h)
# On a uniform mesh with consistent mass, the discrete eigenvalue has a closed form.
cosine = math.cos(2.5 * math.pi / elements)
eigenvalue = (
    6 * modulus / density * (elements / length) ** 2 * (1 - cosine) / (2 + cosine)
)
print(f"f3 = {math.sqrt(eigenvalue) / (2 * math.pi)}")
