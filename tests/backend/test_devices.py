import pytest

from tests.support import ROOT, output_of, python


@pytest.mark.slow
def test_on_two_devices():
    file = ROOT / "tests" / "backend" / "two_devices.py"
    assert " passed" in output_of(
        python("-m", "pytest", "-q", "--tb=short", str(file), JAX_NUM_CPU_DEVICES="2")
    )
