"""The columns of each table that passes between two rules. docs/files.md says what they mean."""

from collections.abc import Mapping
from enum import Enum

from smartem_lib.core import kinds


class Kind(Enum):
    ID = "whole numbers from 0 up"
    COUNT = "whole numbers from 0 to 2^63 - 1"
    NUMBER = "numbers"
    NUMBER_IF_KNOWN = "numbers, or nothing"
    FLAG = "true or false"
    TEXT = "text"


Columns = Mapping[str, Kind]


def _of(**names: str) -> Columns:
    return {name: Kind[kind.upper()] for kind, words in names.items() for name in words.split()}


_SITES = "pre_z pre_y pre_x post_z post_y post_x"

TILES = _of(text="section tile flags")
SEAMS = _of(
    text="section tile_a tile_b",
    flag="matched has_tissue",
    count="matches",
    number="y_px x_px",
    number_if_known="residual_px",
)
ALIGNMENT = _of(
    text="section partner",
    flag="matched root",
    count="z",
    number_if_known="residual_px rotation_deg deformation_px",
)
JUDGED = _of(text="section", number="sound_share")
FINDINGS = _of(text="section cause finding done remedy", number="share")
REGIONS = _of(
    text="section overview", flag="matched", count="z", number_if_known="residual_overview_px"
)
CONTACTS = {
    "affinities": _of(id="a b", count="pixels", number="affinity"),
    "axes": _of(id="a b", count="pixels", number="border"),
}
OVERLAPS = {
    "affinities": _of(id="a b", count="step pixels", number="affinity"),
    "axes": _of(id="a b", count="step pixels", number="axis"),
}
SUPERVOXELS = _of(id="id", count="pixels", number="y x")
LOOKS = _of(flag="at_edge", number=" ".join(kinds.TISSUES))
AXES = _of(id="id", count="pixels", number="axis")
EDGES = _of(id="a b", count="step pixels", number="score weight")
JOINS = _of(id="a b", number="probability", flag="is_choice")
ASSIGNMENT = _of(id="id neuron")
SKELETON_NODES = _of(id="id", text="name", count="skeleton", number="node parent x y z")
NEURONS = _of(id="neuron", count="voxels supervoxels z y x", number="volume_um3", text="name")
PATH_LENGTHS = _of(id="neuron", number_if_known="path_length_um")
FOUND_SYNAPSES = _of(count="synapse voxels", number="z y x score")
SITES = _of(id="id", count="synapse", number=f"pre post {_SITES}")
CLEFTS = _of(id="other", number="contact_nm2")
SYNAPSES = _of(id="pre post", count="synapse voxels", number=f"z y x score {_SITES}")
CONNECTIONS = _of(id="pre post", count="synapses")
QUEUE = _of(text="action", id="a b", count="x1 y1 z1 x2 y2 z2")
TRUTH = _of(id="label id", count="pixels")
