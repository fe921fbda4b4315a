"""The memory guard knows the real limit."""

import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
from helpers import fit, frame

from probitvb.errors import DataError, OptionError
from probitvb.utils import memory

NAME = "PROBITVB_MEMORY_LIMIT"


@pytest.fixture(autouse=True)
def no_override(monkeypatch):
    monkeypatch.delenv(NAME, raising=False)


@pytest.mark.parametrize(
    "text, size",
    [
        *[("123456", 123_456), ("8GB", 8e9), (" 1.5 gb ", 1.5e9), ("512MiB", 2**29)],
        *[("2e9", 2e9), ("4G", 4e9), ("100TB", 1e14)],
    ],
)
def test_the_user_has_the_last_word(text, size, monkeypatch):
    monkeypatch.setenv(NAME, text)
    assert memory.memory() == size


@pytest.mark.parametrize("text", ["lots", "-1", "0", "8 GB RAM", "1,5GB", "nan", "9" * 400])
def test_an_override_that_is_no_size(text, monkeypatch):
    monkeypatch.setenv(NAME, text)
    with pytest.raises(OptionError, match=NAME):
        fit("y ~ x", frame())


def test_both_refusals_name_the_override(monkeypatch):
    with pytest.raises(DataError, match=f"this process may use.*{NAME}"):
        memory.require_memory(1e15, "This", "Do less.")
    monkeypatch.setenv(NAME, "1MB")
    memory.require_memory(62_500, "This", "Do less.")
    with pytest.raises(DataError, match=f"0.504 MB, more than half of the 1 MB that {NAME} allows"):
        memory.require_memory(63_000, "This", "Do less.")


def test_a_small_fit_does_not_ask_the_system(monkeypatch):
    monkeypatch.setattr(memory, "_system_limits", lambda: pytest.fail("asked"))
    assert fit("y ~ x", frame()).nobs == 120


@pytest.mark.parametrize(
    "groups, files, expected",
    [
        ("0::/", {"memory.max": "7\n"}, [7]),
        ("0::/a/b", {"a/b/memory.max": "max\n", "a/memory.max": "5", "c/memory.max": "1"}, [5]),
        ("0::/a/b", {"a/b/memory.max": "3", "a/memory.max": "5"}, [3, 5]),
        ("5:cpu:/c\n4:memory:/a\n0::/", {"memory/a/memory.limit_in_bytes": "6"}, [6]),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "8"}, [8]),
        (None, {"memory.max": "9"}, [9]),
        (None, {}, []),
    ],
)
def test_control_groups(groups, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**files, **({"proc/self/cgroup": groups} if groups else {})}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory._control_group_limits(tmp_path)) == expected


@pytest.mark.parametrize("groups, expected", [([], 3000), ([2**63, 2000], 2000)])
def test_the_tightest_limit_counts_on_any_system(groups, expected, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=3000))
    monkeypatch.setattr(memory, "_control_group_limits", lambda: groups)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    assert memory.memory() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_ulimit():
    program = """if True:
        import psutil, resource
        from probitvb.utils import memory
        for kind, usage in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            old, used = resource.getrlimit(kind), getattr(psutil.Process().memory_info(), usage)
            resource.setrlimit(kind, (used + 300_000_000, old[1]))
            print(memory.memory())
            resource.setrlimit(kind, old)
    """
    printed = subprocess.check_output([sys.executable, "-c", program], timeout=120)
    assert list(map(int, printed.split())) == [pytest.approx(3e8, rel=0.05)] * 2
