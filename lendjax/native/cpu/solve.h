// The call that solves a batch of games.
#pragma once

#include <optional>

#include "../calls.h"
#include "buffers.h"
#include "report.h"

namespace lendjax {

class SolveCall {
 public:
  using Arrays = Call<SolveArguments<Array, double>, SolveResults<Array, double>>;

  // The memory that one thread works in.
  struct Workspace {
    Market market;
    Rungs rungs;
    Newton newton;
    Report report;
  };

  const Games games;
  const Shape shape;

  explicit SolveCall(const Arrays& call)
      : games(Games::of(call.results.status, 0)),
        shape(shape_of(call)),
        rows_(call.dense ? shape.lenders : 1),
        columns_(call.dense ? shape.borrowers : shape.pairs),
        tiers_(tiers_of(call.arguments.rung_starts)),
        budgets_(call.arguments.budgets, games, 1, shape.lenders),
        demands_(call.arguments.demands, games, 1, shape.borrowers),
        lender_of_(call.lender_of, games, 1, call.dense ? 0 : shape.pairs),
        borrower_of_(call.borrower_of, games, 1, call.dense ? 0 : shape.pairs),
        r_min_(call.arguments.r_min, games),
        r_max_(call.arguments.r_max, games),
        costs_(call.arguments.costs, games, rows_, columns_),
        limits_(call.arguments.limits, games, rows_, columns_),
        roundings_(call.arguments.roundings, games),
        tol_(call.arguments.tol, games),
        max_steps_(call.arguments.max_steps, games),
        init_(if_present(call.arguments.init, rows_, columns_)),
        near_(if_present(call.arguments.near, 1, shape.borrowers)),
        lender_costs_(if_present(call.arguments.lender_costs, 1, shape.lenders)),
        rung_starts_(if_present(call.arguments.rung_starts, tiers_, shape.lenders)),
        rung_premiums_(if_present(call.arguments.rung_premiums, tiers_, shape.lenders)),
        status_(call.results.status, games),
        steps_(call.results.steps, games),
        rungs_(call.results.rungs, games, shape.lenders),
        residual_(call.results.residual, games),
        market_rate_(call.results.market_rate, games),
        volume_(call.results.volume, games),
        rates_(call.results.rates, games, shape.borrowers),
        borrowed_(call.results.borrowed, games, shape.borrowers),
        lent_(call.results.lent, games, shape.lenders),
        utilities_(call.results.utilities, games, shape.lenders),
        shadow_prices_(call.results.shadow_prices, games, shape.lenders),
        loans_(call.results.loans, games, shape.pairs),
        link_flags_(call.results.link_flags, games, shape.pairs),
        lender_flags_(call.results.lender_flags, games, shape.lenders) {
    require(tiers_ == 0 || (lender_costs_ && rung_premiums_), "a part of the tiers is missing");
  }

  void run(int64_t game, Workspace& space) {
    const Terms terms = terms_of(game);
    lay_out(game, terms, space.market.layout);
    const Ending ending = solve(game, terms, space);

    const Answer answer{market_rate_.open(game),   volume_.open(game), rates_.open(game),
                        borrowed_.open(game),      lent_.open(game),   utilities_.open(game),
                        shadow_prices_.open(game), loans_.open(game),  link_flags_.open(game),
                        lender_flags_.open(game)};
    fill_if_wanted(rungs_.open(game), shape.lenders, 0);
    if (ending.status == Status::kConverged || ending.status == Status::kMaxSteps) {
      space.report.write(terms, space.market, space.newton, ending.residual, answer);
      space.rungs.write(space.market.layout, rungs_.open(game));
    } else {
      report_nothing(shape, answer);
    }
    for (Result<double>* result : {&market_rate_, &volume_, &rates_, &borrowed_, &lent_,
                                   &utilities_, &shadow_prices_, &loans_}) {
      result->close(game);
    }
    status_.set(game, int32_t(ending.status));
    steps_.set(game, ending.steps);
    residual_.set(game, ending.residual);
  }

 private:
  const int rows_;  // of a game's pairs: a list of links is one row
  const int columns_;
  const int tiers_;
  bool laid_out_ = false;
  Argument<double> budgets_, demands_;
  Argument<int32_t> lender_of_, borrower_of_;
  Argument<double> r_min_, r_max_, costs_, limits_, roundings_, tol_;
  Argument<int32_t> max_steps_;
  std::optional<Argument<double>> init_, near_, lender_costs_, rung_starts_, rung_premiums_;
  Result<int32_t> status_, steps_, rungs_;
  Result<double> residual_, market_rate_, volume_, rates_, borrowed_;
  Result<double> lent_, utilities_, shadow_prices_, loans_;
  Result<uint8_t> link_flags_, lender_flags_;

  static Shape shape_of(const Arrays& call) {
    const int lenders = length(call.arguments.budgets);
    const int borrowers = length(call.arguments.demands);
    const int64_t pairs = call.dense ? int64_t{lenders} * borrowers : length(call.lender_of);
    return {lenders, borrowers, checked_count(pairs), call.dense};
  }

  std::optional<Argument<double>> if_present(const Array<double>& array, int rows, int columns) {
    if (array.element_count() == 0) return std::nullopt;
    return Argument<double>(array, games, rows, columns);
  }

  static int tiers_of(const ffi::AnyBuffer& rungs) {
    return rungs.element_count() == 0 ? 0 : length(rungs, 1);
  }

  static const double* values_of(std::optional<Argument<double>>& argument, int64_t game) {
    return argument ? argument->values(game) : nullptr;
  }

  Terms terms_of(int64_t game) {
    const Precision precision =
        demands_.is_narrow() ? Precision::of<float>() : Precision::of<double>();
    return {budgets_.values(game),
            demands_.values(game),
            r_min_.number(game),
            r_max_.number(game),
            costs_.values(game),
            limits_.values(game),
            precision,
            roundings_.number(game),
            tiers_,
            values_of(lender_costs_, game),
            values_of(rung_starts_, game),
            values_of(rung_premiums_, game)};
  }

  Ending solve(int64_t game, const Terms& terms, Workspace& space) {
    const Fault fault = space.market.load(terms);
    if (fault != Fault::kNone) return {Status(fault), NAN, 0};
    space.rungs.load(terms, space.market);
    const Hints hints{values_of(init_, game), values_of(near_, game)};
    const Stop stop{tol_.number(game), max_steps_.number(game)};
    return space.newton.solve(space.market, space.rungs, hints, stop);
  }

  void lay_out(int64_t game, const Terms& terms, Layout& layout) {
    if (laid_out_) return;
    if (shape.dense) {
      layout.set_matrix(shape, terms.limits);
      laid_out_ = limits_.is_shared();
    } else {
      layout.set_links(shape, lender_of_.values(game), borrower_of_.values(game));
      laid_out_ = lender_of_.is_shared() && borrower_of_.is_shared();
    }
  }
};

}  // namespace lendjax
