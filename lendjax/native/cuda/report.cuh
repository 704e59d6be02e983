// The answer to one game, in the user's units and order. A result that nobody reads is null, and
// the work behind it is skipped.
#pragma once

#include "active_set.cuh"

namespace lendjax {

template <typename T>
void put(T* values, int index, T value) {
  if (values) values[index] = value;
}

class Report {
 public:
  explicit Report(Task& task) : task_(task), space_(task.space) {}

  void write(const Market& market, Real residual) {
    write_market(market);
    write_borrowers(market);
    if (kTiers > 0) {
      share_out(space_.lenders,
                [&](int lender) { put(rungs(), lender, int(space_.rungs[lender])); });
    }
    const bool of_prices = result(&SolveOut::shadow_prices) || link_flags();
    if (!of_prices && !result(&SolveOut::loans) && !result(&SolveOut::lent) &&
        !result(&SolveOut::utilities)) {
      return;
    }
    const Real band = at_least(kNarrowestBand * kEpsilon, at_most(residual, Real(kWidestBand)));
    task_.for_lender_rows([&](const LenderRow& row) {
      const Real spent = write_loans(market, row);
      if (of_prices) write_prices(market, row, spent, band);
    });
    if (!kDense) fill_pairs(task_.launch.plan.counts->links, 0);
  }

  // The answer to a game that is invalid or has overflowed.
  void write_nothing() const {
    const Real nan = not_a_number();
    if (rank() == 0) {
      put(result(&SolveOut::market_rate), 0, nan);
      put(result(&SolveOut::volume), 0, nan);
    }
    share_out(space_.borrowers, [&](int borrower) {
      put(result(&SolveOut::rates), borrower, nan);
      put(result(&SolveOut::borrowed), borrower, nan);
    });
    share_out(space_.lenders, [&](int lender) {
      put(result(&SolveOut::lent), lender, nan);
      put(result(&SolveOut::utilities), lender, nan);
      put(result(&SolveOut::shadow_prices), lender, nan);
      put(lender_flags(), lender, Flags{0});
      if (kTiers > 0) put(rungs(), lender, 0);
    });
    fill_pairs(0, nan);
  }

 private:
  using Flags = unsigned char;

  Task& task_;
  const Workspace& space_;

  Real* result(Array<Real> SolveOut::* name) const { return task_.result(name); }
  int* rungs() const { return task_.result(&SolveOut::rungs); }
  Flags* link_flags() const { return kMayFlag ? task_.result(&SolveOut::link_flags) : nullptr; }
  Flags* lender_flags() const { return kMayFlag ? task_.result(&SolveOut::lender_flags) : nullptr; }

  // Gives the pairs from `first` on this loan, and no flag.
  void fill_pairs(int first, Real loan) const {
    share_out(task_.launch.sizes.pairs - first, [&](int index) {
      put(result(&SolveOut::loans), first + index, loan);
      put(link_flags(), first + index, Flags{0});
    });
  }

  void write_market(const Market& market) {
    LongSum volume;
    share_out(space_.borrowers, [&](int borrower) {
      volume.add_product(space_.demands[borrower], space_.fills[borrower]);
    });
    task_.team.join(volume);
    // Weights that add up to one do not underflow in a market that barely trades.
    const Real per_volume = quotient(1, volume.value);
    LongSum mean_fill;
    share_out(space_.borrowers, [&](int borrower) {
      const Real fill = space_.fills[borrower];
      mean_fill.add_product(space_.demands[borrower] * fill * per_volume, fill);
    });
    task_.team.join(mean_fill);
    if (rank() > 0) return;
    put(result(&SolveOut::volume), 0, volume.value * market.unit);
    put(result(&SolveOut::market_rate), 0, market.ceiling - market.width * mean_fill.value);
  }

  void write_borrowers(const Market& market) const {
    const Real* const demands = task_.argument(&SolveIn::demands);
    share_out(space_.borrowers, [&](int borrower) {
      const Real fill = space_.fills[borrower];
      put(result(&SolveOut::rates), borrower, market.ceiling - market.width * fill);
      put(result(&SolveOut::borrowed), borrower, demands[borrower] * fill);
    });
  }

  // Writes a lender's loans, their total and their utility. Gives what it spends, without a unit.
  Real write_loans(const Market& market, const LenderRow& row) const {
    LongSum amounts;
    for_links(
        row, [&](Link link) { amounts.add_product(market.depth(link), space_.shares[link.slot]); });
    const Real spent = row.total(amounts.value);
    // A lender that overspends by rounding is scaled back. The certificate has counted that miss.
    const Rung rung = market.last_rung(row);
    const Real scale = market.unit * (spent > rung.budget ? rung.budget / spent : 1);
    LongSum earned;
    for_links(row, [&](Link link) {
      const Real amount = space_.shares[link.slot] * market.depth(link) * scale;
      const Real loan = at_most(amount, market.limit(link));
      earned.add_product(loan, (1 - space_.fills[link.borrower]) - market.cost(link, rung));
      put(result(&SolveOut::loans), link.pair, loan);
    });
    const Real utility = market.width * row.total(earned.value);
    if (row.leads()) {
      const Real most = task_.argument(&SolveIn::budgets)[row.bank];
      put(result(&SolveOut::lent), row.bank, at_most(market.unit * spent, most));
      put(result(&SolveOut::utilities), row.bank, utility);
    }
    return spent;
  }

  void write_prices(const Market& market, const LenderRow& row, Real spent, Real band) const {
    const ActiveSet active(space_, market, row, spent);
    const int flags = link_flags() ? active.flags(band, link_flags()) : 0;
    if (!row.leads()) return;
    put(result(&SolveOut::shadow_prices), row.bank, market.width * active.level());
    put(lender_flags(), row.bank, Flags(flags));
  }
};

}  // namespace lendjax
