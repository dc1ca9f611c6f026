import pytest

from jaxopt_lite.engine.native import machine

OLDER = {
    "avx2": ("haswell", "+avx,+avx2,+fma,+sse4.1,+sse4.2,+bmi,+bmi2"),
    "sse2": ("x86-64", "+sse2"),
}


@pytest.fixture(params=["host", *OLDER])
def processor(request, monkeypatch):
    """Generate code for this machine, and for older processors whose code it can run."""
    host = machine.host()
    if request.param != "host":
        if not host.has(request.param):
            pytest.skip(f"this processor cannot run {request.param} code")
        older = machine.Processor(host.triple, *OLDER[request.param])
        monkeypatch.setattr(machine, "host", lambda: older)
