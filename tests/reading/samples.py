"""A small synthetic market, as a table."""

ROWS = "Ash,12,0\nBeech,3,1\nFir,7,2\nLime,0,9\nYew,1,30\n"
BANKS = f"bank,budget,demand\n{ROWS}"
MILLIONS = "bank,budget (EUR mn),demand (EUR mn)\nAsh,12,0\nYew,0,30\n"
DAY = "2020-03-15"
CLEAN = ([12, 2, 5], [9, 29])


def sizes(market):
    return market.game.budgets.tolist(), market.game.demands.tolist()


def two(budget, demand, title="", need=1):
    return f'{title}\nbank,"{budget}","{demand}"\nAsh,1,0\nYew,0,{need}\n'


def link(title="", cost="cost", more=("", ""), figures="1,1"):
    return f'"{title}"\nlender,borrower,limit,"{cost}"{more[0]}\nAsh,Yew,{figures}{more[1]}\n'
