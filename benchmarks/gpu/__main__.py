import argparse
import multiprocessing
import os
from importlib.metadata import version

from . import answers, speed


def main() -> None:
    parser = argparse.ArgumentParser(description="A GPU's answers and its speed.")
    parser.add_argument("part", nargs="?", choices=["answers", "speed"])
    parser.add_argument("names", nargs="*", help="of cases or workloads")
    parser.add_argument("--backends", nargs="+", default=["cuda", "auto"])
    options = parser.parse_args()
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share the card
    context = multiprocessing.get_context("spawn")
    print(", ".join(f"{name} {version(name)}" for name in ("jax", "llvmlite", "optimistix")))
    if options.part != "speed":
        is_right = answers.report(context, options.names, options.backends)
    if options.part != "answers":
        speed.report(context, options.names, options.backends)
    raise SystemExit(options.part != "speed" and not is_right)


if __name__ == "__main__":
    main()
