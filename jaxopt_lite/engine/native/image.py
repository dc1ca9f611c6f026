"""A kernel as an object file with what it takes to call it, and its copy on the disk."""

import pickle
from typing import NamedTuple

import jax

from ...host import cache_folder
from ..digest import digest
from ..program import Results, Signature
from . import machine


class Image(NamedTuple):
    code: bytes
    lanes: int
    memory: int  # bytes, for each thread
    row_bytes: int  # of the inputs
    is_brief: bool  # a problem cannot take long
    results: Results


def key_of(signature: Signature) -> str | None:
    """None if the kernel cannot be kept."""
    return None if cache_folder.folder() is None else digest((signature, machine.host()))


def recalled(key: str) -> Image | None:
    if (content := cache_folder.read(key)) is None:
        return None
    # Unpickling trusts the file no more than running its machine code does.
    *parts, leaves, example = pickle.loads(content)
    return Image._make([*parts, Results(leaves, jax.tree.structure(example))])


def keep(key: str, image: Image) -> None:
    leaves, structure = image.results
    example = structure.unflatten(range(len(leaves)))
    cache_folder.write(key, pickle.dumps((*image[:-1], leaves, example)))
