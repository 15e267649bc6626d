"""The families written apart from the method. Never tune the method on them.

The ranges of their parameters are plausible engineering values. Each coarsest mesh
was chosen so that the finest of three has a bias of about 0.01 to 0.5 of the output's
standard deviation. Unless a family says otherwise, h is a fraction of the domain.
"""

from ..problem import Family
from . import jump, kink, modes, noise, peak, smooth

FAMILIES = [
    Family("clay settlement", "smooth", smooth.clay_settlement),
    Family("corroded mast", "smooth", smooth.corroded_mast),
    Family("lateral pile", "smooth", smooth.lateral_pile),
    Family("slider bearing", "smooth", smooth.slider_bearing),
    Family("expansion gap", "kink", kink.expansion_gap),
    Family("yielding shaft", "kink", kink.yielding_shaft),
    Family("box strut", "modes", modes.box_strut),
    Family("power cable", "modes", modes.power_cable),
    Family("shaken riser", "peak", peak.shaken_riser),
    Family("plume at a well", "peak", peak.plume_at_a_well),
    Family("snapping arch", "jump", jump.snapping_arch),
    Family("remeshed disc", "noise", noise.remeshed_disc),
]
