"""A small synthetic market, as a table."""

ROWS = "Ash,12,0\nBeech,3,1\nFir,7,2\nLime,0,9\nYew,1,30\n"
BANKS = f"bank,budget,demand\n{ROWS}"
CLEAN = ([12, 2, 5], [9, 29])


def sizes(market):
    return market.game.budgets.tolist(), market.game.demands.tolist()
