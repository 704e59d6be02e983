// The kernel that takes each game of a batch from its numbers to its certified outputs.
//
// `teams.py` puts the variant's constants before this text: `Real`, the team, and the sizes of a
// dense game.
#include "newton.cuh"
#include "report.cuh"

namespace lendjax {

inline void run(Task& task) {
  Market market(task);
  const Fault fault = market.load(task);
  Ending ending{Status(fault), not_a_number(), 0};
  if (fault == Fault::kNone) ending = Newton(task, market).solve();

  if (ending.status == Status::kConverged || ending.status == Status::kMaxSteps) {
    Report(task).write(market, ending.residual);
  } else {
    Report(task).write_nothing();
  }
  if (rank() > 0) return;
  *task.result(&SolveOut::status) = int(ending.status);
  *task.result(&SolveOut::steps) = ending.steps;
  *task.result(&SolveOut::residual) = ending.residual;
}

}  // namespace lendjax
