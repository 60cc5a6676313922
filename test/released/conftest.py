from cli.conftest import teaser, write_bag  # noqa: F401
