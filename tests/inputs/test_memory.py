import sys

import pytest

from cvx_mimo import _memory

HOSTS = {
    "version 2, under a job scheduler": (
        "0::/slurm/job_7/step_0\n",
        {
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/memory.max": "1000000",
            "slurm/job_8/memory.max": "5",
        },
    ),
    "version 1": (
        "4:memory:/job/task\n2:cpu,cpuacct:/job\n1:name=systemd:/other\n",
        {
            "memory/job/task/memory.limit_in_bytes": "9223372036854771712",
            "memory/job/memory.limit_in_bytes": "1000000",
        },
    ),
    "a container, which sees only its own group": (
        "0::/docker/3f9\n",
        {"memory.max": "1000000"},
    ),
}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no cgroups")
@pytest.mark.parametrize("name", HOSTS)
def test_the_tightest_limit_around_the_process_counts(name, tmp_path, monkeypatch):
    membership, files = HOSTS[name]
    for path, text in {**files, "membership": membership}.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    monkeypatch.setattr(_memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "MEMBERSHIP", tmp_path / "membership")
    assert _memory.capacity() == 1_000_000
