"""Free directions, in words."""

from __future__ import annotations

from ..arrays import Array


def named(motion: str, direction: Array) -> str:
    """Such as "translation along (1.00, 0.00, 0.00)". The largest component is made positive."""
    unit = direction / (
        (float(direction @ direction) ** 0.5 or 1.0) * (1 if max(direction, key=abs) > 0 else -1)
    )
    link = "along" if motion == "translation" else "about"
    return f"{motion} {link} ({', '.join(f'{round(part, 2) + 0.0:.2f}' for part in unit.tolist())})"
