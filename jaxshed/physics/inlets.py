"""The inlets of culverts, from tables 9 and 12 of FHWA HDS-5 (2001). Nothing heavy is imported here."""

from typing import NamedTuple


class Inlet(NamedTuple):
    """The constants of the inlet's equations, by their letters in HDS-5. `k_e` is the entrance loss."""

    is_pipe: bool
    form: int
    k: float
    m: float
    c: float
    y: float
    k_e: float
    k_s: float = -0.5


INLETS = {
    "concrete-square-edge": Inlet(True, 1, 0.0098, 2.0, 0.0398, 0.67, 0.5),
    "concrete-groove-end": Inlet(True, 1, 0.0018, 2.0, 0.0292, 0.74, 0.2),
    "concrete-groove-projecting": Inlet(True, 1, 0.0045, 2.0, 0.0317, 0.69, 0.2),
    "corrugated-headwall": Inlet(True, 1, 0.0078, 2.0, 0.0379, 0.69, 0.5),
    "corrugated-mitred": Inlet(True, 1, 0.0210, 1.33, 0.0463, 0.75, 0.7, k_s=0.7),
    "corrugated-projecting": Inlet(True, 1, 0.0340, 1.5, 0.0553, 0.54, 0.9),
    "box-flared-wingwalls": Inlet(False, 1, 0.026, 1.0, 0.0347, 0.81, 0.4),
    "box-square-edge": Inlet(False, 1, 0.061, 0.75, 0.0400, 0.80, 0.5),
    "box-parallel-wingwalls": Inlet(False, 1, 0.061, 0.75, 0.0423, 0.82, 0.7),
    "box-bevelled": Inlet(False, 2, 0.495, 0.667, 0.0314, 0.82, 0.2),
}
PIPE_INLET, BOX_INLET = "concrete-square-edge", "box-square-edge"
"""The defaults."""
