"""Neuroglancer's sharded format, which keeps many chunks or annotations in one file."""

import gzip
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cloudvolume.datasource.precomputed.sharding import ShardingSpecification, synthesize_shard_file

from smartem_lib.core.files import write_bytes


def sharding(shard_bits: int, minishard_bits: int, preshift_bits: int = 0) -> dict[str, Any]:
    """Keys are not hashed, so neighbouring ones share a file."""
    return {
        "@type": "neuroglancer_uint64_sharded_v1",
        "hash": "identity",
        "preshift_bits": preshift_bits,
        "minishard_bits": minishard_bits,
        "shard_bits": shard_bits,
        "minishard_index_encoding": "gzip",
        "data_encoding": "gzip",
    }


def shard_path(folder: Path, scheme: Mapping[str, Any], key: int) -> Path:
    place = ShardingSpecification.from_dict(dict(scheme)).compute_shard_location(key)
    return folder / f"{place.shard_number}.shard"


def packed(content: bytes, is_compressible: bool = True) -> bytes:
    """Noise is only wrapped, because trying to compress it takes long and gains little."""
    return gzip.compress(content, compresslevel=int(is_compressible), mtime=0)


def write_shard(path: Path, scheme: Mapping[str, Any], contents: Mapping[int, bytes]) -> None:
    """`contents` are `packed`, and all their keys belong in this shard."""
    as_they_are = ShardingSpecification.from_dict({**scheme, "data_encoding": "raw"})
    write_bytes(path, synthesize_shard_file(as_they_are, dict(contents)))
