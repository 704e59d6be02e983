// The order of the arrays in the two calls that each kernel answers. `solvers/kernel.py` makes
// them, and reads the order from this file.
//
// The network comes before these arguments, in the form that each kernel needs. An empty array is
// an argument that is absent, or a result that nobody reads.
#pragma once

namespace lendjax {

// Solves a batch of games.
enum class SolveArgument {
  kBudgets,
  kDemands,
  kRMin,
  kRMax,
  kCosts,
  kLimits,
  kRoundings,  // a bound on the relative error of a lender's sum, in machine epsilons
  kTol,
  kMaxSteps,
  kInit,         // loans to start from
  kNear,         // the positions of a similar market; if they are finite, the loans are ignored
  kLenderCosts,  // with tiers: what is added to the cost of all of a lender's links
  kRungStarts,   // both are tiers by lenders, as `model/rungs.py` explains
  kRungPremiums,
};

enum class SolveResult {
  kStatus,
  kSteps,
  kResidual,
  kMarketRate,
  kVolume,
  kRates,
  kBorrowed,
  kLent,
  kUtilities,
  kShadowPrices,
  kLoans,
  kLinkFlags,
  kLenderFlags,
  kRungs,  // with tiers, the other results are those of the ordinary game on these rungs
};

// Solves the derivative's linear system, J x = target, for a batch of games.
enum class InvertArgument { kInside, kLevelSlopes, kDemands, kTarget, kAccuracy };
enum class InvertResult { kSolution };

}  // namespace lendjax
