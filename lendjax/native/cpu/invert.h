// The call that solves the derivative's linear system, J x = target, for a batch of games.
//
// The links come as a matrix of flags in one of JAX's layouts. A dense one has a row for each
// lender. A sparse one has a lender for each column, and a borrower for each entry.
#pragma once

#include "../calls.h"
#include "buffers.h"
#include "jacobian.h"
#include "layout.h"

namespace lendjax {

class InvertCall {
 public:
  using Arrays = Call<InvertArguments<Array, double>, InvertResults<Array, double>>;

  struct Link {
    int32_t lender;
    int32_t borrower;
  };

  // The memory that one thread works in.
  struct Workspace {
    Jacobian jacobian;
    Column demands;
    Column accuracy;
    std::vector<Link> links;
    std::vector<int32_t> counts;  // of each lender's coupling links
    std::vector<int32_t*> rows;   // where its next one goes
  };

  const Games games;
  const Shape shape;

  explicit InvertCall(const Arrays& call)
      : games(Games::of(call.results.solution, 1)),
        shape(shape_of(call)),
        rows_(length(call.arguments.inside, 1)),
        columns_(length(call.arguments.inside)),
        inside_(call.arguments.inside, games, rows_, columns_),
        level_slopes_(call.arguments.level_slopes, games, 1, shape.lenders),
        demands_(call.arguments.demands, games, 1, shape.borrowers),
        target_(call.arguments.target, games, 1, shape.borrowers),
        accuracy_(call.arguments.accuracy, games, 1, shape.borrowers),
        lender_of_(call.lender_of, games, 1, call.dense ? 0 : columns_),
        borrower_of_(call.borrower_of, games, call.dense ? 1 : rows_, call.dense ? 0 : columns_),
        solution_(call.results.solution, games, shape.borrowers) {}

  void run(int64_t game, Workspace& space) {
    Jacobian& jacobian = space.jacobian;
    jacobian.resize(shape.lenders, vectors_for(shape.borrowers), shape.pairs);
    load(target_.values(game), shape.borrowers, jacobian.target);
    load(demands_.values(game), shape.borrowers, space.demands);
    load(accuracy_.values(game), shape.borrowers, space.accuracy);
    set_links(game, space);

    Lanes poison{};  // NaN if the target is not finite, which the solve would not notice
    for (const Lanes value : jacobian.target) poison += 0 * value;
    jacobian.solve(space.demands, [&](size_t at) { return space.accuracy[at]; });
    for (Lanes& value : jacobian.solution) value += sum(poison);
    if (double* solution = solution_.open(game)) {
      std::copy_n(flat(jacobian.solution), shape.borrowers, solution);
    }
    solution_.close(game);
  }

 private:
  const int rows_;
  const int columns_;
  Argument<uint8_t> inside_;
  Argument<double> level_slopes_, demands_, target_, accuracy_;
  Argument<int32_t> lender_of_, borrower_of_;
  Result<double> solution_;

  static Shape shape_of(const Arrays& call) {
    const auto& inside = call.arguments.inside;
    const int64_t entries = int64_t{length(inside, 1)} * length(inside);
    const int lenders = length(call.arguments.level_slopes);
    const int borrowers = length(call.arguments.demands);
    return {lenders, borrowers, checked_count(entries), call.dense};
  }

  static void load(const double* values, int count, Column& column) {
    column.assign(vectors_for(count), Lanes{});
    std::copy_n(values, count, flat(column));
  }

  // Lists the links that are inside their bounds, and gives their number.
  int list_inside(int64_t game, Workspace& space) {
    const uint8_t* inside = inside_.values(game);
    const int32_t* lender_of = lender_of_.values(game);
    const int32_t* borrower_of = borrower_of_.values(game);
    space.links.resize(shape.pairs + 1);
    Link* links = space.links.data();
    const bool dense = shape.dense;
    const int columns = columns_;
    int listed = 0;
    for (int row = 0; row < rows_; ++row) {
      for (int column = 0; column < columns; ++column) {
        const int entry = row * columns + column;
        links[listed] = dense ? Link{row, column} : Link{lender_of[column], borrower_of[entry]};
        listed += inside[entry] != 0;
      }
    }
    return listed;
  }

  // Counts each borrower's inside links, and gives the coupling those whose lender's budget binds.
  void set_links(int64_t game, Workspace& space) {
    const int count = list_inside(game, space);
    Jacobian& jacobian = space.jacobian;
    std::fill(jacobian.crowds.begin(), jacobian.crowds.end(), broadcast(1));
    space.counts.assign(shape.lenders, 0);
    for (int link = 0; link < count; ++link) {
      const auto [lender, borrower] = space.links[link];
      require(unsigned(lender) < unsigned(shape.lenders), "a link has no such lender");
      require(unsigned(borrower) < unsigned(shape.borrowers), "a link has no such borrower");
      ++flat(jacobian.crowds)[borrower];
      ++space.counts[lender];
    }

    const double* level_slope = level_slopes_.values(game);
    space.rows.resize(shape.lenders);
    jacobian.coupling.clear();
    for (int lender = 0; lender < shape.lenders; ++lender) {
      space.counts[lender] *= int(level_slope[lender] > 0);
      space.rows[lender] = jacobian.coupling.add_row(level_slope[lender], space.counts[lender]);
    }
    for (int link = 0; link < count; ++link) {
      const auto [lender, borrower] = space.links[link];
      *space.rows[lender] = borrower;
      space.rows[lender] += space.counts[lender] > 0;
    }
  }
};

}  // namespace lendjax
