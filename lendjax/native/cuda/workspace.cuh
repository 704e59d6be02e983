// A team's memory. It is shared memory as far as that fits, and otherwise scratch memory on the
// card. `teams.py` decides which, from the same sizes.
#pragma once

#include "team.cuh"

namespace lendjax {

// How a link's share responds to its borrower's position. All but the first are inside the bounds.
enum class Response : unsigned char {
  kAtBound,
  kFixed,    // the only inside link of a lender at its budget, whose level follows the position
  kFree,     // its lender has budget to spare
  kCoupled,  // what its lender adds here, it must take from its other links
};

struct Workspace {
  int lenders;
  int borrowers;
  Real* mailboxes;

  // For each borrower.
  Real* demands;
  Real* inverse_demands;  // zero for a borrower without demand
  Real* coarse_positions;
  Real* fine_positions;  // a position is the sum of both parts; see `Market::shift`
  Real* crowds;
  Real* target;
  Real* solution;
  Real* preconditioner;
  Real* direction;
  Real* image;

  // Between linear solves, three of those hold other values.
  Real* moves;   // from the last accepted positions to the present ones
  Real* shifts;  // the last change of the positions, times the demands
  Real* fills;

  // For each lender.
  Real* levels;
  Real* level_slopes;  // ω: how far the level rises per unit overspent; zero for a slack budget
  Real* rises;
  Real* rungs;  // a count from zero; there is no room for it in a game without tiers

  // For each link, by its slot.
  Response* responses;
  Real* shares;

  Workspace(const Sizes& sizes, char* shared, char* scratch)
      : lenders(kDense ? kLenders : sizes.lenders),
        borrowers(kDense ? kBorrowers : sizes.borrowers) {
    mailboxes = take<Real>(shared, kNumbersPerWarp * warps());
    char*& memory = kBanksInScratch ? scratch : shared;
    demands = take<Real>(memory, borrowers);
    inverse_demands = take<Real>(memory, borrowers);
    coarse_positions = take<Real>(memory, borrowers);
    fine_positions = take<Real>(memory, borrowers);
    crowds = take<Real>(memory, borrowers);
    target = take<Real>(memory, borrowers);
    solution = moves = take<Real>(memory, borrowers);
    preconditioner = take<Real>(memory, borrowers);
    direction = shifts = take<Real>(memory, borrowers);
    image = fills = take<Real>(memory, borrowers);
    levels = take<Real>(memory, lenders);
    level_slopes = take<Real>(memory, lenders);
    rises = take<Real>(memory, lenders);
    rungs = take<Real>(memory, kTiers > 0 ? lenders : 0);
    const int slots = kDense ? kLenders * kStride : sizes.pairs;
    responses = take<Response>(memory, (slots + 7) / 8 * 8);  // the shares must be aligned
    const bool in_scratch = kBanksInScratch || (kMayUseScratch && sizes.scratch_bytes > 0);
    shares = reinterpret_cast<Real*>(in_scratch ? scratch : shared);
  }

  void set_demand(int borrower, Real demand) const {
    demands[borrower] = demand;
    inverse_demands[borrower] = demand > 0 ? quotient(1, demand) : 0;
  }

 private:
  template <typename T>
  static T* take(char*& memory, int count) {
    T* const taken = reinterpret_cast<T*>(memory);
    memory = reinterpret_cast<char*>(taken + count);
    return taken;
  }
};

}  // namespace lendjax
