// The kernel that solves the derivative's linear system, J x = target, for each game of a batch.
#include "jacobian.cuh"

namespace lendjax {

// Stores each lender's level slope, and how its links respond.
inline void load_lenders(const Task& task) {
  const auto inside = task.pair_argument(&InvertIn::inside);
  task.for_lender_rows([&](const LenderRow& row) {
    const Real level_slope = row.read(task.argument(&InvertIn::level_slopes));
    const Response if_inside = level_slope > 0 ? Response::kCoupled : Response::kFree;
    for_links<kSeveral>(row, [&](Link link) {
      task.space.responses[link.slot] = inside[link] ? if_inside : Response::kAtBound;
    });
    if (row.leads()) task.space.level_slopes[row.bank] = level_slope;
  });
}

inline void run(Task& task) {
  const Workspace& space = task.space;
  load_lenders(task);
  Largest size;
  Sum unknowns;
  share_out(space.borrowers, [&](int borrower) {
    space.set_demand(borrower, task.argument(&InvertIn::demands)[borrower]);
    space.target[borrower] = task.argument(&InvertIn::target)[borrower];
    size.add_size(space.target[borrower]);
    unknowns.add(space.demands[borrower] > 0);
  });
  task.team.join(size, unknowns);

  const bool solvable = is_finite(size.value);
  if (solvable) {
    const Real* const accuracy = task.argument(&InvertIn::accuracy);
    Jacobian jacobian(task);
    jacobian.prepare(0);
    jacobian.solve(size.value, int(unknowns.value),
                   [&](int borrower) { return accuracy[borrower]; });
  }
  Real* const solution = task.result(&InvertOut::solution);
  share_out(space.borrowers, [&](int borrower) {
    solution[borrower] = solvable ? space.solution[borrower] : not_a_number();
  });
}

}  // namespace lendjax
