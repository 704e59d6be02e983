// The rung that each lender with tiers supplies from. This mirrors `model/rungs.py`.
//
// On one rung a lender is an ordinary one, whose budget is the rung's end and whose costs are
// higher by the rung's premium. So the rest of the kernel sees only those two numbers.
#pragma once

#include "market.h"

namespace lendjax {

class Rungs {
 public:
  // Loads the rungs of a `market` that has just been loaded.
  void load(const Terms& terms, const Market& market) {
    tiers_ = terms.tiers;
    if (tiers_ == 0) return;
    const Layout& layout = market.layout;
    budgets_ = market.budgets;
    chosen_.resize(budgets_.size());
    rungs_.clear();
    for (size_t group = 0; group < budgets_.size(); ++group) {
      for (int tier = 0; tier < tiers_; ++tier) {
        const size_t row = size_t(tier) * layout.shape.lenders;
        rungs_.push_back({market.scaled(layout.of_lenders(group, terms.rung_starts + row)),
                          layout.of_lenders(group, terms.rung_premiums + row) / market.width});
      }
    }
  }

  // Puts each lender on the first rung whose cash is enough for it at the next premium.
  void choose(Market& market, const Column& positions) {
    if (tiers_ == 0) return;
    for (size_t group = 0; group < budgets_.size(); ++group) {
      choose_in_group(market, group, flat(positions));
    }
  }

  // Writes the rung of each lender that has a link, if `of_lenders` is not null.
  void write(const Layout& layout, int32_t* of_lenders) const {
    if (tiers_ == 0 || !of_lenders) return;
    for (size_t group = 0; group < chosen_.size(); ++group) {
      for (int lane = 0; lane < kLanes; ++lane) {
        const int lender = layout.lenders[group][lane];
        if (lender != Layout::kNobody) of_lenders[lender] = int32_t(chosen_[group][lane]);
      }
    }
  }

 private:
  struct Rung {
    Lanes start;
    Lanes premium;
  };

  int tiers_ = 0;
  std::vector<Rung> rungs_;  // group by group, all but the first rung
  Column budgets_;           // of each group, in whole
  Column chosen_;            // of each group, counted from zero

  void choose_in_group(Market& market, size_t index, const double* positions) {
    const Rung* const rungs = &rungs_[index * tiers_];
    Lanes budget = budgets_[index];
    Lanes premium{};
    Lanes chosen{};
    const auto consider = [&](const Rung& next, Lanes wanted) {
      const Mask stops = (wanted <= next.start * (1 + market.rounding)) & (next.start > 0);
      budget = select(stops, min(next.start, budget), budget);
      premium = select(stops, premium, next.premium);
      chosen += ones(~stops);
    };

    // One pass over the links serves two rungs, which is all that most lenders have.
    const Group group = market.layout.groups[index];
    for (int tier = 0; tier < tiers_; tier += 2) {
      const Rung first = rungs[tier];
      const Rung second = rungs[std::min(tier + 1, tiers_ - 1)];
      Lanes at_first{};
      Lanes at_second{};
      for (int slot = group.first_slot; slot < group.first_slot + group.slots; ++slot) {
        const Lanes spread = gather(positions, market.layout.borrowers[slot]) - market.costs[slot];
        at_first += market.depths[slot] * clamp(spread - first.premium, market.caps[slot]);
        at_second += market.depths[slot] * clamp(spread - second.premium, market.caps[slot]);
      }
      consider(first, group.total(at_first));
      if (tier + 1 < tiers_) consider(second, group.total(at_second));
    }
    market.set_budget(index, budget);
    market.premiums[index] = premium;
    chosen_[index] = chosen;
  }
};

}  // namespace lendjax
