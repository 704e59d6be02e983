// The answer to one game, in the user's units and order.
#pragma once

#include "active_set.h"
#include "newton.h"

namespace lendjax {

// Where the answer goes. Each is null if nobody reads it.
struct Answer {
  double* market_rate;
  double* volume;
  double* rates;
  double* borrowed;
  double* lent;
  double* utilities;
  double* shadow_prices;
  double* loans;
  uint8_t* link_flags;
  uint8_t* lender_flags;
};

template <typename T>
void fill_if_wanted(T* values, int count, T value) {
  if (values) std::fill_n(values, count, value);
}

// The answer to a game that is invalid or has overflowed.
inline void report_nothing(Shape shape, const Answer& answer) {
  const double nan = NAN;
  for (double* values : {answer.market_rate, answer.volume}) fill_if_wanted(values, 1, nan);
  for (double* values : {answer.rates, answer.borrowed}) {
    fill_if_wanted(values, shape.borrowers, nan);
  }
  for (double* values : {answer.lent, answer.utilities, answer.shadow_prices}) {
    fill_if_wanted(values, shape.lenders, nan);
  }
  fill_if_wanted(answer.loans, shape.pairs, nan);
  fill_if_wanted<uint8_t>(answer.link_flags, shape.pairs, 0);
  fill_if_wanted<uint8_t>(answer.lender_flags, shape.lenders, 0);
}

class Report {
 public:
  void write(const Terms& terms, const Market& market, const Newton& newton, double residual,
             const Answer& answer) {
    write_borrowers(terms, market, newton.supply, answer);
    const bool of_lenders = answer.lent || answer.utilities || answer.shadow_prices;
    const bool of_flags = answer.link_flags || answer.lender_flags;
    if (!of_lenders && !of_flags && !answer.loans) return;

    const Layout& layout = market.layout;
    const double narrowest = kNarrowestBand * market.precision.epsilon;
    const double band = std::max(narrowest, std::min(residual, kWidestBand));
    clear(layout, answer);
    for (int index = 0; index < int(layout.groups.size()); ++index) {
      const ActiveSet active(market, newton.supply, index);
      const Mask flags = of_flags ? active.flags(band, link_flags_.data()) : Mask{};
      write_group(terms, market, index, active, flags, answer);
    }
    if (answer.loans) unplace(layout, flat(loans_), answer.loans);
    if (answer.link_flags) unplace(layout, link_flags_.data(), answer.link_flags);
    if (answer.link_flags && layout.shape.dense) {
      flag_closed_pairs(terms, market, flat(newton.positions), band, answer.link_flags);
    }
  }

 private:
  Column cleared_;  // each borrower's position, as its loans give it
  Column loans_;
  std::vector<uint8_t> link_flags_;
  std::vector<double> levels_;  // of each lender, with the premium of its rung

  template <typename T>
  static void unplace(const Layout& layout, const T* placed, T* of_pairs) {
    const int32_t* places = layout.places.data();
    const int pairs = layout.shape.pairs;
    for (int pair = 0; pair < pairs; ++pair) of_pairs[pair] = placed[places[pair]];
  }

  void write_borrowers(const Terms& terms, const Market& market, const Supply& supply,
                       const Answer& answer) {
    cleared_.resize(market.demands.size());
    Lanes volume{};
    Lanes weighted{};
    for (size_t at = 0; at < cleared_.size(); ++at) {
      volume += market.demands[at] * supply.fills(at);
      cleared_[at] = 1 - supply.fills(at);
    }
    // Weights that add up to one do not underflow in a market that barely trades.
    const double per_volume = 1 / std::max(sum(volume), kTiny);
    for (size_t at = 0; at < cleared_.size(); ++at) {
      weighted += (market.demands[at] * supply.fills(at) * per_volume) * supply.fills(at);
    }
    if (answer.volume) *answer.volume = sum(volume) * market.unit;
    if (answer.market_rate) *answer.market_rate = terms.r_max - market.width * sum(weighted);
    for (int borrower = 0; borrower < market.layout.shape.borrowers; ++borrower) {
      const double fill = supply.fill(borrower);
      if (answer.rates) answer.rates[borrower] = terms.r_max - market.width * fill;
      if (answer.borrowed) answer.borrowed[borrower] = terms.demands[borrower] * fill;
    }
  }

  // Sets the answer for lenders without a link, and for pairs that are not links.
  void clear(const Layout& layout, const Answer& answer) {
    for (double* values : {answer.lent, answer.utilities, answer.shadow_prices}) {
      fill_if_wanted(values, layout.shape.lenders, 0.0);
    }
    fill_if_wanted<uint8_t>(answer.lender_flags, layout.shape.lenders, 0);
    levels_.assign(layout.shape.lenders, 0);
    loans_.resize(layout.slots() + 1);
    link_flags_.resize(layout.spare_place() + 1);
    loans_.back() = Lanes{};
    link_flags_.back() = 0;
  }

  void write_group(const Terms& terms, const Market& market, int index, const ActiveSet& active,
                   Mask flags, const Answer& answer) {
    // A lender that overspends by rounding is scaled back. The certificate has counted that miss.
    const Group group = market.layout.groups[index];
    const Lanes budget = market.budgets[index];
    const Lanes scale =
        market.unit * select(active.spent > budget, budget / active.spent, broadcast(1));
    Lanes earned{};
    for (int slot = group.first_slot; slot < group.first_slot + group.slots; ++slot) {
      const Lanes loan = min(active.share(slot) * market.depths[slot] * scale, market.limits[slot]);
      const Lanes cost = market.costs[slot] + market.premiums[index];
      earned += loan * (gather(flat(cleared_), market.layout.borrowers[slot]) - cost);
      loans_[slot] = loan;
    }
    const Lanes lent = market.unit * active.spent;
    const Lanes utility = market.width * group.total(earned);
    for (int lane = 0; lane < kLanes; ++lane) {
      const int lender = market.layout.lenders[index][lane];
      if (lender == Layout::kNobody) continue;
      levels_[lender] = active.level[lane] + market.premiums[index][lane];
      if (answer.lent) answer.lent[lender] = std::min(lent[lane], terms.budgets[lender]);
      if (answer.utilities) answer.utilities[lender] = utility[lane];
      if (answer.shadow_prices) answer.shadow_prices[lender] = market.width * active.level[lane];
      if (answer.lender_flags) answer.lender_flags[lender] = uint8_t(flags[lane]);
    }
  }

  // A matrix's limits of zero are not in the layout. Those that a lender would use are capped.
  void flag_closed_pairs(const Terms& terms, const Market& market, const double* positions,
                         double band, uint8_t* flags) const {
    const Shape shape = market.layout.shape;
    const double per_width = 1 / market.width;
    for (int lender = 0; lender < shape.lenders; ++lender) {
      if (terms.budgets[lender] / market.unit < market.precision.tiny) continue;
      const double own = terms.tiers > 0 ? terms.lender_costs[lender] * per_width : 0;
      const double level = levels_[lender] + own;
      for (int borrower = 0; borrower < shape.borrowers; ++borrower) {
        const int pair = lender * shape.borrowers + borrower;
        const double margin = positions[borrower] - terms.costs[pair] * per_width - level;
        const int closed = int(terms.limits[pair] == 0) & int(flat(market.demands)[borrower] > 0);
        flags[pair] |= uint8_t(kCapped * (closed & int(margin > band)));
      }
    }
  }
};

}  // namespace lendjax
