"""The command `jaxopt-lite`."""

import sys
from collections.abc import Sequence

from ..host.extras import optional

SOME_FAILED, BAD_CALL, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    given = [_not_an_option(word) for word in (sys.argv[1:] if arguments is None else arguments)]
    try:
        click, *_ = (optional(name, "cli") for name in ("click", "polars", "narwhals"))
    except ModuleNotFoundError as error:
        if given in (["check"], ["check", "--time"]):  # which must work in any installation
            from .check import check_machine

            return check_machine("--time" in given)
        print(f"Error: {error}", file=sys.stderr)
        return BAD_CALL
    from .commands import command
    from .output import note

    try:
        return int(command.main(given, "jaxopt-lite", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
    except click.Abort:
        return INTERRUPTED
    except (ValueError, OSError, ModuleNotFoundError) as error:
        note(f"Error: {error}")
    return BAD_CALL


def _not_an_option(word: str) -> str:
    """A formula may begin with a minus sign."""
    is_formula = word[:1] == "-" and word[1:2] not in "-o" and any(c in word for c in "^*/(+~")
    return f" {word}" if is_formula else word
