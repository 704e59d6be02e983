// The part of the Jacobian that ties borrowers together.
//
// A coupling link is strictly between its bounds, and belongs to a lender whose budget binds.
// Whatever such a lender adds to one of these links, it must take from the others.
#pragma once

#include <algorithm>

#include "lanes.h"

namespace lendjax {

class Coupling {
 public:
  void resize(int lenders, int links) {
    lenders_ = lenders;
    rows_.resize(size_t(lenders) * (kLongRow + 1));
    borrowers_.resize(size_t(links) + lenders);
  }

  void clear() {
    sizes_.fill(0);
    used_ = 0;
  }

  int size() const { return used_; }

  // Adds a lender with `count` coupling links, and gives the list for their borrowers. So that the
  // caller need not branch, the list has room for one more.
  // `level_slope` is ω: how far the lender's level rises per unit overspent.
  int32_t* add_row(double level_slope, int count) {
    const int length = std::min(count, kLongRow);
    const int start = used_;
    rows_[length * lenders_ + sizes_[length]++] = {level_slope, start, count};
    used_ = start + count + 1;
    return &borrowers_[start];
  }

  // Adds Σ_i ω_i to each borrower's sum, over its coupling links.
  void add_level_slopes(double* sums) const {
    for_each_row([=](double omega, const int32_t* borrowers, int count) {
      for (int k = 0; k < count; ++k) sums[borrowers[k]] += omega;
    });
  }

  // Subtracts from each borrower's sum what its lenders take back when the borrowers draw `moves`.
  void withdraw(const double* moves, double* sums) const {
    for_each_row([=](double omega, const int32_t* borrowers, int count) {
      double drawn = moves[borrowers[0]];
      for (int k = 1; k < count; ++k) drawn += moves[borrowers[k]];
      const double rise = omega * drawn;
      for (int k = 0; k < count; ++k) sums[borrowers[k]] -= rise;
    });
  }

 private:
  static constexpr int kLongRow = 7;

  struct Row {
    double level_slope;
    int32_t start;
    int32_t count;
  };

  // Rows of one length follow each other, so that their loops have a known length and unroll.
  std::vector<Row> rows_;
  std::array<int, kLongRow + 1> sizes_{};  // how many rows have each length
  std::vector<int32_t> borrowers_;
  size_t lenders_ = 0;
  int used_ = 0;

  // Calls `visit(ω, borrowers, count)` for each row of `kLength` or more links.
  template <int kLength = 1, typename Visit>
  void for_each_row(Visit visit) const {
    const Row* rows = rows_.data() + kLength * lenders_;
    for (const Row* row = rows; row < rows + sizes_[kLength]; ++row) {
      visit(row->level_slope, &borrowers_[row->start], kLength < kLongRow ? kLength : row->count);
    }
    if constexpr (kLength < kLongRow) for_each_row<kLength + 1>(visit);
  }
};

}  // namespace lendjax
