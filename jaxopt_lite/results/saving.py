"""The file that `save` writes: a description, and a pytree whose leaves are its arrays."""

from typing import Any

from ..host.files import PathLike
from .archive import check_format, read_archive, write_archive
from .encoding import decode_tree, encode_tree

_FORMAT, _VERSION = "jaxopt-lite result", 3


def save_tree(path: PathLike, description: dict[str, Any], fields: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def encoded(name: str, tree: Any) -> Any:
        def entered(leaf: Any) -> str:
            key = name if leaf is tree else f"{name}.{len(arrays) - before}"
            arrays[key] = leaf
            return key

        before = len(arrays)
        return encode_tree(tree, entered)

    trees = {name: encoded(name, tree) for name, tree in fields.items()}
    header = {"format": _FORMAT, "version": _VERSION, "result": description, "fields": trees}
    write_archive(path, header, arrays)


def load_tree(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    header, arrays = read_archive(path)
    check_format(header, _FORMAT, _VERSION, path)
    trees = header["fields"].items()
    return header["result"], {n: decode_tree(tree, lambda k: arrays[k][()]) for n, tree in trees}
