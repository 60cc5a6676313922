from cli.conftest import teaser  # noqa: F401
