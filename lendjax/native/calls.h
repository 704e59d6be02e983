// The arrays of the two calls that each kernel answers, by name and type. `calls.py` reads them
// from this file, and passes them in this order.
//
// Each kernel has its own `Array`. `Real` is a float in the precision that it computes in. The
// network comes before the arguments, in the form that each kernel needs. An empty array is an
// argument that is absent, or a result that nobody reads.
#pragma once

namespace lendjax {

// Solves a batch of games.
template <template <typename> class Array, typename Real>
struct SolveArguments {
  Array<Real> budgets;
  Array<Real> demands;
  Array<Real> r_min;
  Array<Real> r_max;
  Array<Real> costs;
  Array<Real> limits;
  Array<Real> roundings;  // a bound on the relative error of a lender's sum, in machine epsilons
  Array<Real> tol;
  Array<int> max_steps;
  Array<Real> init;          // loans to start from
  Array<Real> near;          // a similar market's positions; if finite, they replace `init`
  Array<Real> lender_costs;  // with tiers: what is added to the cost of all of a lender's links
  Array<Real> rung_starts;   // both are tiers by lenders, as `model/rungs.py` explains
  Array<Real> rung_premiums;
};

template <template <typename> class Array, typename Real>
struct SolveResults {
  Array<int> status;
  Array<int> steps;
  Array<Real> residual;
  Array<Real> market_rate;
  Array<Real> volume;
  Array<Real> rates;
  Array<Real> borrowed;
  Array<Real> lent;
  Array<Real> utilities;
  Array<Real> shadow_prices;
  Array<Real> loans;
  Array<unsigned char> link_flags;
  Array<unsigned char> lender_flags;
  Array<int> rungs;  // with tiers, the other results are those of the ordinary game on these rungs
};

// Solves the derivative's linear system, J x = target, for a batch of games.
template <template <typename> class Array, typename Real>
struct InvertArguments {
  Array<unsigned char> inside;
  Array<Real> level_slopes;
  Array<Real> demands;
  Array<Real> target;
  Array<Real> accuracy;
};

template <template <typename> class Array, typename Real>
struct InvertResults {
  Array<Real> solution;
};

}  // namespace lendjax
