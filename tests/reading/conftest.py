import warnings

import numpy as np
import pytest

import lendjax as lj
from tests.reading.samples import BANKS


@pytest.fixture
def read(tmp_path):
    """Reads texts as files; its `notes` are what the last call said."""

    def file(name, text):
        (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        return tmp_path / f"{name}.csv"

    def call(banks=BANKS, **options):
        for name in options.keys() & {"links", "exposures"}:
            options[name] = (
                file(name, options[name]) if isinstance(options[name], str) else options[name]
            )
        if "corridor" in options:
            texts = np.atleast_1d(options["corridor"])
            options["corridor"] = [file(f"corridor{k}", text) for k, text in enumerate(texts)]
        else:
            options |= {"r_min": 1, "r_max": 4}
        with warnings.catch_warnings(record=True, action="always") as caught:
            market = lj.tables.read(
                None if "exposures" in options else file("banks", banks), **options
            )
        call.notes = " ".join(str(note.message) for note in caught)
        return market

    return call
