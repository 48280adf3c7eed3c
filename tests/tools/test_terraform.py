"""Terraform's S3 backend, whose lock is a put that must create a file."""

import json
from concurrent.futures import ThreadPoolExecutor

from tests.clients.snippets import snippet
from tests.support.process import wait_until
from tests.tools.harness import terraform_in

# A built-in resource, so that no provider is downloaded. Making it lasts until the test says so.
RESOURCES = """
variable "author" {}

resource "terraform_data" "note" {
  input = var.author
  provisioner "local-exec" {
    command = "touch ../started; timeout 240 sh -c 'until [ -e ../finish ]; do sleep 0.1; done'"
  }
}
"""


def test_a_held_lock_stops_a_second_run(cloud, home):
    cloud.expected_refusals |= {("PutObject", "PreconditionFailed"), ("GetObject", "NoSuchKey")}
    terraform = terraform_in(home)
    backend = snippet("Terraform", cloud.url, cloud.make_bucket())
    for author in ("first", "second"):
        (home / author).mkdir()
        (home / author / "main.tf").write_text(backend + RESOURCES)
        terraform("init", "-no-color", cwd=home / author)

    def apply(author):
        options = "-no-color", "-auto-approve", f"-var=author={author}"
        return terraform.attempt("apply", *options, cwd=home / author)

    def stored_author():
        state = cloud.gateway.s3.get_object(Bucket=cloud.bucket, Key="terraform.tfstate")["Body"]
        return json.load(state)["resources"][0]["instances"][0]["attributes"]["input"]["value"]

    with ThreadPoolExecutor() as pool:
        first = pool.submit(apply, "first")
        try:
            wait_until(lambda: (home / "started").exists() or first.done(), 120)
            assert not first.done(), first.result()
            lock = cloud.stored("terraform.tfstate.tflock")
            status, _, complaints = apply("second")
            assert status == 1
            assert "Error acquiring the state lock" in complaints
            assert "StatusCode: 412" in complaints
            assert cloud.stored("terraform.tfstate.tflock") == lock != {}
        finally:
            (home / "finish").touch()
    assert first.result()[0] == 0, first.result()
    assert stored_author() == "first"

    status, _, complaints = apply("second")
    assert status == 0, complaints
    assert stored_author() == "second"
    assert set(cloud.stored()) == {"terraform.tfstate"}
