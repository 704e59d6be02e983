// The statuses, flags and constants of Newton's method, for both kernels and for pure JAX.
//
// `arrays/method.py` reads this file, so each value must be a plain number.
#pragma once

namespace lendjax {

// How the solve of one game ended. `lendjax.Status` explains each.
enum class Status { kConverged, kMaxSteps, kInvalid, kOverflow };

// What is wrong with a game's numbers, if anything. A fault ends the solve, and is its status.
enum class Fault { kNone, kInvalid = int(Status::kInvalid), kOverflow = int(Status::kOverflow) };

// The active set. A link with neither flag carries nothing.
constexpr int kInside = 1;   // a link whose share is between its bounds
constexpr int kCapped = 2;   // a link at its limit
constexpr int kBinding = 1;  // a lender whose budget has a positive level
constexpr int kStuck = 2;    // a lender that has spent its budget, and cannot shift loans

// Newton's steps.
constexpr int kNoise = 16;         // an excess below this many rounding errors counts as zero
constexpr double kNear = 0.01;     // within this error, a step often finds the final active set
constexpr double kLoosest = 0.01;  // the linear solve's relative accuracy, further away than that
constexpr double kBeyond = 1e-3;   // a step from nearby aims at this share of the tolerance

// A move has overshot if the objective's slope at its end is this share of the slope at its start.
// The first steps allow a large share, which saves steps. Later ones are strict, which rules out
// cycles.
constexpr int kBoldSteps = 8;
constexpr double kBoldSlope = 0.5;
constexpr double kStrictSlope = 1e-3;
constexpr double kLeastKept = 0.1;  // the share of a move that a retreat keeps
constexpr double kMostKept = 0.9;

// Conjugate gradients give up after this many passes, and this many more for each unknown.
constexpr int kSparePasses = 100;
constexpr int kPassesPerUnknown = 4;
constexpr int kLift = 16777216;  // 2^24 keeps the squares of float32 residuals from underflowing

// Water-filling.
constexpr int kLeeway = 2;  // a budget counts as met within this many rounding errors of its sum
constexpr int kMostPasses = 200;
constexpr int kPassesBeforeBisecting = 8;  // from then on, every other leap bisects

// A link carries nothing unless its cost is more than this many rounding errors below the width.
// Otherwise rounding alone could make a market's only loan, which would then set the mean rate.
constexpr int kBreakEven = 32;

// Kinks. Prices within a band of a kink count as on it. The band is the solve's residual, within
// these bounds.
constexpr int kNarrowestBand = 4;  // in rounding errors
constexpr double kWidestBand = 1e-8;
constexpr int kNearlyFull = 8;  // a link is full within this many rounding errors of a lender's sum
// If a lender has nothing to move, its next unit goes to all its best links. Links count as tied
// within this many bands, so that rounding error does not pick one of them.
constexpr int kTie = 8;

}  // namespace lendjax
