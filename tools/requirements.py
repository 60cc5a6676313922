"""Print what setup.py requires, and with the argument `all` its extras too, without needing setuptools."""

import ast
import sys
from pathlib import Path


def declared(name: str) -> list[str] | dict[str, list[str]]:
    for statement in ast.parse((Path(__file__).resolve().parents[1] / "setup.py").read_text()).body:
        if isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]) == name:
            return ast.literal_eval(statement.value)
    raise LookupError(f"setup.py does not define {name}")


if __name__ == "__main__":
    print(*declared("REQUIRES"), sep="\n")
    if sys.argv[1:] == ["all"]:
        for names in declared("EXTRAS").values():
            print(*names, sep="\n")
