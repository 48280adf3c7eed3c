"""One suite for any backend. docs/stores.md says how to run it on each kind.

A test takes a `place` to write in, and names what else it needs with `@pytest.mark.needs`.
It never learns which backend it has. Tests that must know belong in tests/vendors.
"""

import re
from collections import Counter, defaultdict
from contextlib import ExitStack

import pytest

from tests.stores.limits import limit_of, limited_tests
from tests.support.targets import NOT_APPLICABLE, TARGETS, emulated, real_stores

_FIXTURE_NEEDS = {"versioned": "versioning", "new_bucket": "new_buckets"}


def _targets(config):
    """By name. Each store is there twice, since its limits are also tried without the gateway."""
    if TARGETS not in config.stash:
        config.stash[TARGETS] = real_stores() if config.getoption("stores") else emulated()
    given = config.stash[TARGETS]
    direct = [each.without_gateway() for each in given if each.store and each.is_ours]
    return {each.name: each for each in given + direct}


def _target_of(item):
    name = item.callspec.params.get("target") if hasattr(item, "callspec") else None
    return _targets(item.config)[name] if item.path.parent.name == "behaviour" else None


def _limit_of(item):
    target = _target_of(item)
    case = item.callspec.id.removeprefix(target.name).removeprefix("-")
    return limit_of(target.store, item.originalname, case)


def pytest_generate_tests(metafunc):
    names = [
        name
        for name, target in _targets(metafunc.config).items()
        if not target.is_direct or metafunc.function.__name__ in limited_tests(target.store)
    ]
    metafunc.parametrize("target", names, indirect=True)


def pytest_itemcollected(item):
    if item.get_closest_marker("costly"):
        item.add_marker(pytest.mark.quick_on("oss"))


def pytest_collection_modifyitems(config, items):
    kept, left_out = [], []
    for item in items:
        target = _target_of(item)
        if target and target.is_direct and not _limit_of(item):
            continue
        if target and (reason := _unmet_need(item, target)):
            left_out.append((item, target.name, reason))
        else:
            kept.append(item)
    items[:] = kept
    config.stash[NOT_APPLICABLE] = rows = [(item.nodeid, *why) for item, *why in left_out]
    getattr(config, "workeroutput", {})["not_applicable"] = rows
    config.hook.pytest_deselected(items=[item for item, _, _ in left_out])


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    """With several workers, the process that prints the summary collects nothing itself."""
    if rows := getattr(node, "workeroutput", {}).get("not_applicable"):
        node.config.stash[NOT_APPLICABLE] = rows


def _unmet_need(item, target):
    needs = [need for marker in item.iter_markers("needs") for need in marker.args]
    needs += [need for fixture, need in _FIXTURE_NEEDS.items() if fixture in item.fixturenames]
    return next(filter(None, [target.unmet[need] for need in needs]), "")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A test that meets a store's limit must fail, and in the way that the table says."""
    report = yield
    target, limit = _target_of(item), _limit_of(item)
    report.user_properties = [*report.user_properties, ("target", target.name)]
    if not limit or call.when == "teardown" or (call.when == "setup" and report.passed):
        return report
    expected = limit.directly if target.is_direct else limit.through_gateway or limit.directly
    if report.passed:
        if target.is_ours:
            report.outcome, report.longrepr = "failed", f"Passed, though listed as: {limit.reason}"
    elif re.search(expected, call.excinfo.exconly()):
        report.outcome, report.wasxfail = "skipped", limit.reason
    else:
        report.sections.append(("listed as a limit, with another failure", expected))
    return report


def pytest_terminal_summary(terminalreporter, config):
    if not config.getoption("stores"):
        return
    counts = defaultdict(Counter)
    for outcome in ("passed", "xfailed", "failed", "error"):
        for report in terminalreporter.stats.get(outcome, ()):
            if name := dict(getattr(report, "user_properties", ())).get("target"):
                counts[name]["limits" if outcome == "xfailed" else outcome] += 1
    terminalreporter.section("not applicable")
    for test, name, reason in config.stash.get(NOT_APPLICABLE, ()):
        counts[name]["not applicable"] += 1
        terminalreporter.line(f"{test.partition('::')[2]}: {reason}")
    terminalreporter.section("by store")
    for name, count in sorted(counts.items()):
        terminalreporter.line(f"{name}: {', '.join(f'{n} {what}' for what, n in count.items())}")


@pytest.fixture(scope="session")
def accounts(tmp_path_factory):
    """Starts each backend when it is first wanted, and stops them all at the end."""
    started = {}

    def account_of(target):
        if target.start not in started:
            started[target.start] = None  # one failed start is enough
            folder = tmp_path_factory.mktemp(target.name)
            started[target.start] = stack.enter_context(target.start(folder))
        assert started[target.start], f"{target.name} did not start; see the first error"
        through_gateway, direct = started[target.start]
        return direct if target.is_direct else through_gateway

    with ExitStack() as stack:
        yield account_of


@pytest.fixture
def target(request):
    return _targets(request.config)[request.param]


@pytest.fixture
def account(accounts, target):
    return accounts(target)


@pytest.fixture
def s3(account):
    return account.s3


@pytest.fixture
def raw(account):
    return account.raw


@pytest.fixture
def place(account):
    """A fresh prefix in a bucket that may hold other data, and may keep versions."""
    return account.place()


@pytest.fixture
def versioned(account):
    """The same, in a bucket that does keep versions."""
    return account.versioned_place()


@pytest.fixture
def new_bucket(account):
    """A whole bucket, whose settings the test may change."""
    return account.new_bucket()


@pytest.fixture
def min_part(target):
    return target.min_part
