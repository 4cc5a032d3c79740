"""Neuroglancer's sharded format, which keeps many chunks or annotations in one file."""

import gzip
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tensorstore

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
    number = (int(key) >> scheme["preshift_bits"] + scheme["minishard_bits"]) % 2 ** scheme[
        "shard_bits"
    ]
    digits = -(-scheme["shard_bits"] // 4)
    return folder / f"{number:0{digits}x}.shard"


def packed(content: bytes, is_compressible: bool = True) -> bytes:
    """Noise is only wrapped, because trying to compress it takes long and gains little."""
    return gzip.compress(content, compresslevel=int(is_compressible), mtime=0)


def write_shard(path: Path, scheme: Mapping[str, Any], contents: Mapping[int, bytes]) -> None:
    """`contents` are `packed`, and all their keys belong in this shard."""
    as_they_are = {**scheme, "data_encoding": "raw"}
    spec = {"driver": "neuroglancer_uint64_sharded", "base": "memory://", "metadata": as_they_are}
    store: Any = tensorstore.KvStore.open(spec).result()
    with tensorstore.Transaction() as transaction:
        for key, content in contents.items():
            store.with_transaction(transaction).write(key.to_bytes(8, "big"), content)
    # TensorStore makes no file for an empty shard, but cloud-volume needs its index.
    empty_index = bytes(16 << scheme["minishard_bits"])
    write_bytes(path, store.base.read(path.name).result().value or empty_index)
