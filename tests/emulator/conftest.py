import pytest

from gateway.emulator import EmulatorSettings

from .harness import ACCESS_KEY, SECRET_KEY, Emulator


def _with_bucket(vendor, folder):
    emulator = Emulator(EmulatorSettings(vendor, folder / vendor, ACCESS_KEY, SECRET_KEY))
    try:
        assert emulator.call("PUT").status == (201 if vendor == "jss" else 200)
        yield emulator
    finally:
        emulator.stop()


@pytest.fixture
def cos(tmp_path):
    yield from _with_bucket("cos", tmp_path)


@pytest.fixture
def oss(tmp_path):
    yield from _with_bucket("oss", tmp_path)


@pytest.fixture
def jss(tmp_path):
    yield from _with_bucket("jss", tmp_path)


@pytest.fixture(params=["cos", "oss", "jss"])
def each(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["cos", "oss"])
def each_xml(request):
    return request.getfixturevalue(request.param)
