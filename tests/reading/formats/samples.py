"""A small synthetic market, to save in each kind of file."""

import pandas as pd

BANKS = pd.DataFrame({"bank": ["A", "B", "C"], "position": [1.1, 2, -8]})
