"""A network's plan, and the choice of team."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lendjax.native.cuda import plan, teams
from lendjax.selfcheck import games

CARDS = [
    teams.Card(75, 40, 64 * 1024),
    teams.Card(90, 132, 227 * 1024),
    teams.Card(120, 170, 99 * 1024),
]
SOLVE = teams.Purpose("solve", np.dtype(np.float64))


def walk(schedule):
    """What the kernel's lanes read: (side, bank, other bank, pair), and each side's banks."""
    links, seated = [], ([], [])
    for index in range(schedule.counts[:2].sum()):
        first, lines, crew, _ = schedule.groups[index]
        side, banks = int(index >= schedule.counts[0]), schedule.banks[index]
        assert (banks.reshape(-1, crew) == banks[::crew, None]).all()
        assert lines <= teams.SLOTS or crew == teams.WARP
        seated[side].extend(bank for bank in banks[::crew].tolist() if bank >= 0)
        for line in schedule.entries[first : first + lines].tolist():
            links += [(side, bank, *x) for bank, x in zip(banks, line, strict=True) if x[1] >= 0]
    return links, seated


@given(
    st.lists(st.sampled_from([0, 1, 5, 8, 9, 17, 33, 65, 129, 257, 300]), min_size=1),
    st.integers(0, 99),
)
def test_each_side_sees_every_bank_and_link_once(degrees, seed):
    rng, size = np.random.default_rng(seed), (len(degrees), int(1 + seed**1.3))
    lenders = rng.permutation(np.repeat(np.arange(size[0]), degrees))
    borrowers = rng.integers(size[1], size=lenders.size)
    links, seated = walk(plan.schedule(lenders, borrowers, size, lenders.size, warps=1))
    pairs = range(lenders.size)
    expected = [(0, lenders[k], borrowers[k], k) for k in pairs]
    assert sorted(links) == sorted(expected + [(1, borrowers[k], lenders[k], k) for k in pairs])
    assert [sorted(banks) for banks in seated] == [list(range(count)) for count in size]


def test_padding_moves_no_link():
    links = games.network(150, 120)[0]
    ends, count = (links.lenders, links.borrowers), len(links)
    exact, padded = (plan.schedule(*ends, (150 + k, 120 + k), count + k, 1) for k in (0, 100))
    assert walk(exact)[0] == walk(padded)[0]


@given(st.integers(1, 20_000), st.integers(1, 20_000), st.integers(0, 12), st.sampled_from(CARDS))
def test_every_block_fits_on_its_card(m, n, halvings, card):
    size = max(m >> halvings, 1), max(n >> halvings, 1)
    warps = teams.warps_for_network(6 * size[0], SOLVE.dtype, card)
    network = teams.for_network(SOLVE, size, 6 * size[0], warps, card)
    for team in (teams.for_dense(SOLVE, size, card), network):
        assert team.per_block * team.shared_bytes <= card.shared_bytes
        assert team.threads_of_block <= team.variant.most_threads <= 512
        assert team.shared_bytes % 8 == 0 and team.scratch_bytes % 8 == 0


def test_networks_of_different_sizes_share_one_kernel_but_not_one_team():
    def team(banks):
        warps = teams.warps_for_network(6 * banks, SOLVE.dtype, teams.A100)
        return teams.for_network(SOLVE, (banks, banks // 2), 6 * banks, warps, teams.A100)

    chosen = [team(banks) for banks in (10, 100, 500, 2100)]
    assert len({x.variant.source for x in chosen}) == 1
    assert [x.warps for x in chosen] == [1, 4, 16, 16]
