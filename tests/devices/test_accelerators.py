"""Every public path gives on an accelerator what it gives on the CPU.

The accelerator is the stand-in, unless DEVICE names a real one: `make test DEVICE=cuda`.
"""

import devices_job
import pytest
import torch
from jobs import Job

pytestmark = pytest.mark.xdist_group("accelerators")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    job = Job(devices_job.__file__, tmp_path_factory.mktemp("devices"))
    if (why := job.folder / "unavailable").exists():
        pytest.skip(f"the stand-in cannot load on torch {torch.__version__}: {why.read_text()}")
    return job


@pytest.mark.parametrize("check", devices_job.CHECKS)
def test_on_an_accelerator(job, check):
    job.assert_passed(check)
