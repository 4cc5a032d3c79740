"""What a piece of tissue can be, and how the evidence of its pixels decides that."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

TISSUES = ("axon", "shaft", "spine", "glia", "soma")
"""The outputs of the network `kinds`. What is left to 1 is tissue that it does not know."""
KINDS = ("axon", "dendrite", "glia", "cell body", "unknown")
_LEAST_SHARE = 0.5
# A cell with this much of its body in the volume is named after that, however long its branches.
_LEAST_BODY_UM3 = 1.0
_LEAST_BODY_SHARE = 0.25


def kinds_of(shares: "pd.DataFrame", volume_um3: "pd.Series") -> np.ndarray:
    """From each object's mean probability of each of the `TISSUES`."""
    has_body = (shares.soma > _LEAST_BODY_SHARE) & (shares.soma * volume_um3 > _LEAST_BODY_UM3)
    evidence = {
        "cell body": has_body,
        "axon": shares.axon > _LEAST_SHARE,
        "dendrite": shares.shaft + shares.spine > _LEAST_SHARE,
        "glia": shares.glia > _LEAST_SHARE,
    }
    return np.select(list(evidence.values()), list(evidence), "unknown")
