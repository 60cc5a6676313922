"""The sentence in which a refusal names the test that failed."""

from __future__ import annotations


def too_low(what: str, value: float, limit: float) -> str:
    return f"{what}: {_number(value)}, where at least {_number(limit)} is needed."


def too_high(what: str, value: float, limit: float) -> str:
    return f"{what}: {_number(value)}, where the limit is {_number(limit)}."


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
