"""Opening what `save` wrote, or the results in a checkpoint."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from .batches.checkpoint import Checkpoint
from .benchmark.report import Report, restored_report
from .fitting.arguments.masks import Mask
from .fitting.fit import Fit, restored_fit
from .fitting.likelihood.fit import LikelihoodFit
from .host.files import PathLike
from .results.encoding import decode_array
from .results.result import Result, restored_result
from .results.saving import load_tree
from .results.shaping import described_fields
from .search.minima import FINISHED_SEARCH, Minima, restored_minima


def load(
    path: PathLike, *, model: Callable[..., Any] | None = None
) -> Result | Fit | Minima | Report:
    """Open a saved `Result`, `Fit`, `Minima` or `benchmark.Report`. Nothing in the file is run.

    Args:
        path: a file that `save` wrote, or the folder of a finished checkpoint. The arrays of a
            batch are then memory-mapped and read-only.
        model: the model of a `Fit`, which no file holds. Only `predict` and `band` need it.

    Returns:
        What was saved, with NumPy arrays.

    Raises:
        ValueError: it is not a saved result, is damaged or unfinished, or comes from a newer
            release; or `model` is given for what is no `Fit`.
        OSError: it is missing, or cannot be read.

    Example:
        >>> jl.minimize(lambda x: (x - 2) ** 2, 0.0).save("result.npz")
        >>> print(jl.load("result.npz").x.round(3))
        2.0
    """
    path = Path(path).expanduser()
    description, fields = _from_checkpoint(path) if path.is_dir() else load_tree(path)
    if description["kind"] == "Fit":
        kind = LikelihoodFit if description["loss"] == "likelihood" else Fit
        return restored_fit(description, fields, model, kind)
    if model is not None:
        raise ValueError(f"model belongs to a Fit, but {path} holds a {description['kind']}.")
    if description["kind"] == "Report":
        return restored_report(description, fields)
    restore = restored_minima if description["kind"] == "Minima" else restored_result
    return restore(description, fields)


def _from_checkpoint(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        checkpoint = Checkpoint.at(folder)
    except FileNotFoundError:
        raise ValueError(f"{folder} is no checkpoint. Give its folder, or a saved file.") from None
    description = checkpoint.manifest["result"]
    if description["kind"] in ("Minima", "Search"):
        if not (folder / FINISHED_SEARCH).exists():
            raise ValueError(
                f"The search in {folder} is not finished. Make the same call again to complete it."
            )
        return load_tree(folder / FINISHED_SEARCH)
    flat, backend, reason, _ = checkpoint.mapped()
    if description["kind"] == "Fit":
        batch, flat = tuple(description["batch"]), flat._replace(prior_scale=None)
        if "mask" in description:
            flat = Mask(decode_array(description["mask"])).restored(flat)
        fields = flat.map(lambda a: a.reshape(batch + a.shape[1:])[()]).named()
    else:
        fields = described_fields(flat, description)
    return {**description, "backend": backend, "backend_reason": reason}, fields
