"""The packaged problem files."""

from importlib import resources

EXAMPLES = ("lqg", "radio", "grid4")


def example_text(name: str) -> str:
    return resources.files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")
