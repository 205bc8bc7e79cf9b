import gc
import importlib.util
import itertools
import os
import subprocess

import cloudpickle
import pytest
from threadpoolctl import threadpool_limits

from mfray.actors.cluster import local_ray
from mfray.backends.simulated import SimulatedBackend


def pytest_itemcollected(item):
    """NOMAD always runs in a child process."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    if any(isinstance(each, str) and each == "nomad" for each in parameters):
        item.add_marker("processes")
        is_missing = not importlib.util.find_spec("PyNomad")
        item.add_marker(pytest.mark.skipif(is_missing, reason="PyNomadBBO has no build here"))


def pytest_collection_modifyitems(items):
    """The files at the top are the slowest, and must not come last."""
    items.sort(key=lambda item: len(item.path.parts))


def pytest_collection_finish():
    """Spares the garbage collector its walks through all that the tests have imported."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def functions_by_value(request):
    """Spares each simulator's process the import of a test file, with pytest and the engine."""
    cloudpickle.register_pickle_by_value(request.module)
    yield
    cloudpickle.unregister_pickle_by_value(request.module)


@pytest.fixture(autouse=True)
def only_what_is_marked(request, monkeypatch):
    """Keeps the marks true, and with them the quick tests quick."""
    marks = {mark.name for mark in request.node.iter_markers()}
    assert "ray" in marks or "shared_ray" not in request.fixturenames, "mark it with ray"
    if not marks & {"processes", "ray"}:
        for owner, name in [(subprocess.Popen, "_execute_child"), (os, "fork")]:
            monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("mark it with processes"))
    if not marks & {"clock", "processes", "ray"}:
        monkeypatch.setattr(SimulatedBackend, "start", lambda *_: pytest.fail("mark it with clock"))


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """As on a trainer actor. For small matrices, more threads only wait for each other."""
    import scipy.linalg  # noqa: F401 (loads the libraries that are to be limited)

    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)


@pytest.fixture(autouse=True)
def counted_seeds(monkeypatch):
    """Runs that name no seed get 1, 2, 3 and so on. Give one to a run in a child process."""
    seeds = itertools.count(1)
    monkeypatch.setattr("secrets.randbelow", lambda _: next(seeds))


@pytest.fixture(scope="module")
def shared_ray():
    """A caller's own Ray with two CPUs, on loopback, for all the tests of a module."""
    with local_ray(2):
        yield


@pytest.fixture(params=["auto", "mads", "nomad"])
def method(request):
    """Each method that takes every kind of variable."""
    return request.param


@pytest.fixture(params=["adaptive", "hierarchical", "off"])
def policy(request):
    return request.param
