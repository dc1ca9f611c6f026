"""Build the wheel, and run the README's examples from it outside the checkout."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The example knows the truth. The same fits are then made by XLA, and within JAX.
CHECKS = """
import jax

assert "site-packages" in jl.__file__ and fit.backend == "native" and fit.success.all()
centre = 600 + 12 * np.sin(4 * row * column)[..., 0]
assert 0.9 < np.std((fit.params["centre"] - centre) / fit.stderr["centre"]) < 1.1
start = fit.x[0] * 1.001
by_xla = jl.curve_fit(line, nm, cube[0], start, backend="xla")
np.testing.assert_allclose(by_xla.x, fit.x[0], rtol=1e-6)
with jax.enable_x64():
    within = jax.jit(lambda y: jl.curve_fit(line, nm, y, start))(cube[0])
assert within.backend == "native"
np.testing.assert_allclose(within.x, fit.x[0], rtol=1e-6)
"""


def main() -> None:
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        programs, kernels = folder / "venv" / "bin", folder / "kernels"
        inherited = {n: v for n, v in os.environ.items() if n not in ("PYTHONPATH", "XLA_FLAGS")}
        settings = inherited | {"JAXOPT_LITE_CACHE": str(kernels), "MPLBACKEND": "agg"}

        def run(*command: str | Path) -> None:
            subprocess.run(command, cwd=folder, env=settings, check=True, timeout=900)

        venv.create(folder / "venv", with_pip=True)
        run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", ROOT)
        run(programs / "pip", "install", "-q", f"{next(folder.glob('*.whl'))}[plots,cli]")
        shutil.copytree(ROOT / "examples", folder / "examples")
        (folder / "readme.py").write_text(blocks["python"] + CHECKS)
        kept = []
        for _ in range(2):
            run(programs / "python", "-W", "error::UserWarning", "readme.py")
            kept.append({path.name for path in kernels.rglob("*")})
        assert kept[0] and kept[0] == kept[1], "the second run must find each kernel on the disk"
        assert (folder / "spectra.png").stat().st_size
        for program, *arguments in map(shlex.split, blocks["sh"].splitlines()):
            if program == "jaxopt-lite":
                run(programs / program, *arguments)


if __name__ == "__main__":
    main()
