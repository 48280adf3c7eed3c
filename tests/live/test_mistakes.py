"""`make test-live` says what is wrong with its arguments or the settings, and writes nothing."""

import pytest

from tests.live.harness import MAKE, Customer, finish, started

pytestmark = pytest.mark.wide


@pytest.fixture
def customer(lab):
    customer = Customer(lab, "oss")
    before = customer.holdings()
    yield customer
    assert customer.holdings() == before


def complaint(customer, **given):
    status, output = customer.run(**given)
    assert status == 2 and "Traceback" not in output, output
    return " ".join(output.split())


@pytest.mark.parametrize(("given", "missing"), [("BUCKET=b", "CONFIG"), ("CONFIG=c", "BUCKET")])
def test_a_missing_variable(given, missing):
    with started([*MAKE, "test-live", given]) as make:
        status, output = finish(make)
    assert status == 2
    assert output.startswith(f"test-live: {missing} must name")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"config": "no such.yaml"}, "no such.yaml: cannot be read"),
        ({"bucket": "s3://photos"}, "BUCKET must be a bucket's name"),
        ({"bucket": "misspelt"}, "The vendor has no bucket misspelt"),
        ({"report": "no/such/folder"}, "the report cannot be written"),
        ({"store": "other"}, "STORE must be one of"),
        ({"only": "no_such_test"}, "No test that applies to this bucket matches ONLY"),
        ({"only": "(("}, "Wrong expression"),
    ],
)
def test_a_wrong_variable(customer, given, expected):
    assert expected in complaint(customer, **given)


def test_the_report_does_not_replace_the_settings(customer):
    settings = customer.config.read_text()
    assert "REPORT must not be" in complaint(customer, report=customer.config)
    assert customer.config.read_text() == settings


def test_a_bucket_that_the_settings_do_not_serve(customer):
    customer.configure(buckets={"photos": {"backend": "main"}})
    customer.config.write_text(customer.config.read_text().replace("default_backend: main", ""))
    assert f"serves no bucket {customer.bucket}; it has: photos" in complaint(customer)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("access_key", "does not know the access key"),
        ("secret_key", "secret key is probably wrong"),
    ],
)
def test_a_wrong_key(customer, setting, expected):
    customer.configure(customer.vendor.backend(**{setting: "mistyped-7c1e"}))
    output = complaint(customer)
    assert expected in output
    assert "mistyped-7c1e" not in output + customer.report.read_text()


def test_a_key_that_may_only_read(customer):
    customer.vendor.emulator.behaviours = {"read-only"}
    assert "a write has failed. The vendor credentials lack a permission" in complaint(customer)
