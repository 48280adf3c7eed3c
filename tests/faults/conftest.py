import pytest


@pytest.fixture(params=["aiofastnet", "asyncio"])
def transports(request, monkeypatch):
    """Runs a test with each library that can carry connections to vendors."""
    if request.param == "asyncio":
        monkeypatch.setattr("gateway.upstream.attach._import_failure", "ImportError")
