import pickle
from pathlib import Path

import lendjax as lj


def test_answers_that_an_earlier_release_pickled_load():
    breach, menu = pickle.loads(Path(__file__).with_name("0.1.pickle").read_bytes())
    assert isinstance(breach, lj.ReverseStress) and isinstance(menu, lj.Design)
    assert "0.00167 ± 2e-05" in repr(breach) and "from 0.153303 to 6.49405" in repr(menu)
