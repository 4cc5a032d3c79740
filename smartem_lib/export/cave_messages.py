"""PyChunkedGraph's protobuf messages for the edges and components of a chunk."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from google.protobuf import descriptor_pb2, message_factory

_Field = descriptor_pb2.FieldDescriptorProto
_KINDS = ("in", "cross", "between")
_ARRAYS = {
    "node_ids1": ("graphene", "<u8"),
    "node_ids2": ("graphene_2", "<u8"),
    "affinities": ("score", "<f4"),
    "areas": ("pixels", "<u8"),
}


@cache
def _messages() -> dict[str, Any]:
    file = descriptor_pb2.FileDescriptorProto(name="chunks.proto", syntax="proto3")

    def declare(message: str, names: Iterable[str], **kind: Any) -> None:
        fields = [_Field(name=name, number=n, **kind) for n, name in enumerate(names, 1)]
        file.message_type.add(name=message, field=fields)

    declare("Edges", _ARRAYS, type=_Field.TYPE_BYTES)
    declare("ChunkEdges", [f"{kind}_chunk" for kind in _KINDS], type_name=".Edges")
    declare("Components", ["components"], type=_Field.TYPE_UINT64, label=_Field.LABEL_REPEATED)
    return dict(message_factory.GetMessages([file]))


def edges_message(edges: pd.DataFrame) -> bytes:
    def arrays(part: pd.DataFrame) -> dict[str, bytes]:
        return {
            name: part[column].to_numpy(kind).tobytes() for name, (column, kind) in _ARRAYS.items()
        }

    parts = {f"{kind}_chunk": arrays(edges[edges.kind == kind]) for kind in _KINDS}
    return bytes(_messages()["ChunkEdges"](**parts).SerializeToString())


def components_message(edges: pd.DataFrame) -> bytes:
    """Each component is its count of supervoxels, followed by their ids."""
    members = pd.Series(np.r_[edges.graphene, edges.graphene_2])
    groups = members.groupby(np.r_[edges.neuron, edges.neuron_2]).unique()
    runs = [int(number) for ids in groups for number in (len(ids), *ids)]
    return bytes(_messages()["Components"](components=runs).SerializeToString())
