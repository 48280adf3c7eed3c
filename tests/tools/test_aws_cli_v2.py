"""Version 2 of the aws CLI, from Debian."""

from tests.clients.harness import Tool
from tests.clients.snippets import snippet
from tests.clients.test_aws_cli import run_life_cycle


def test_life_cycle(cloud, tree, home):
    # The venv's `aws` is version 1. The call is in the script so that the page's alias applies.
    script = f'PATH=/usr/bin\n{snippet("aws CLI version 2", cloud.url)}aws "$@"\nexit'
    assert Tool(home, exports=script)("--version").startswith("aws-cli/2.")
    run_life_cycle(Tool(home, "s3", exports=script), cloud, tree, home)
