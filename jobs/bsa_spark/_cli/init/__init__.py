"""`bsa init`: a first configuration, from a look at the user's files."""

import os
from collections.abc import Sequence
from pathlib import Path

from bsa_spark._cli.init.guesses import Guess, guess_all
from bsa_spark._cli.init.writing import as_yaml
from bsa_spark._errors import InputError
from bsa_spark._text.paths import anchored


def _taken(out: Path) -> InputError:
    return InputError(f"{out} exists, and init never overwrites a file. Name another with --out.")


def write_config(files: Sequence[str], out: Path) -> list[Guess]:
    """Guess and write a configuration. What can be refused without Spark is refused first."""
    if os.path.lexists(out):
        raise _taken(out)
    from bsa_spark._cli.init.profiles import profile_file

    paths = [anchored(file, os.getcwd()) for file in files]
    guesses = guess_all([profile_file(path) for path in dict.fromkeys(paths)])
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8") as stream:
            stream.write(as_yaml(guesses, out.absolute().parent))
    except FileExistsError:
        raise _taken(out) from None
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another --out.") from None
    return guesses
