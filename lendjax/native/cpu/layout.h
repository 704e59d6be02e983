// How a game's links are laid out in vectors.
//
// Lenders with about as many links form a group, in which each has a lane. A slot is one vector of
// the group: the first link of each of its lenders, or the second, and so on. A lender with many
// links is a group of its own, and spreads them over all lanes.
//
// Lanes that are left over point to a spare borrower without demand. Lenders without a link are in
// no group, so padding a game with empty banks changes no bit of its answer.
#pragma once

#include <algorithm>
#include <stdexcept>

#include "lanes.h"

namespace lendjax {

// The pairs of a game are its list of links, in which one may repeat, or else a whole matrix, row
// by row.
struct Shape {
  int lenders = 0;
  int borrowers = 0;
  int pairs = 0;
  bool dense = false;
};

struct Group {
  int first_slot;
  int slots;
  bool one_lender;

  // These combine the lanes of each lender into a sum, a maximum, a minimum or a logical or.
  Lanes total(Lanes values) const { return one_lender ? broadcast(sum(values)) : values; }
  Lanes highest(Lanes values) const { return one_lender ? broadcast(largest(values)) : values; }
  Lanes lowest(Lanes values) const { return one_lender ? broadcast(least(values)) : values; }

  // Splits each lender's value over its lanes, so that a sum over the lanes counts it once.
  Lanes share_of_lane(Lanes values) const { return one_lender ? values / kLanes : values; }
};

class Layout {
 public:
  static constexpr int kNobody = -1;

  Shape shape;
  std::vector<Group> groups;
  std::vector<Indices> lenders;    // of each group, with `kNobody` in lanes that are left over
  std::vector<Indices> borrowers;  // of each slot
  std::vector<int32_t> places;     // of each pair: slot × kLanes + lane

  int slots() const { return int(borrowers.size()) - 1; }
  int borrower_vectors() const { return vectors_for(shape.borrowers); }

  // The values of a group's lenders, with zero in lanes that are left over.
  Lanes of_lenders(size_t group, const double* values) const {
    Lanes own{};
    for (int lane = 0; lane < kLanes; ++lane) {
      const int lender = lenders[group][lane];
      own[lane] = lender == kNobody ? 0 : values[lender];
    }
    return own;
  }

  // Pairs that are not links all go to one extra slot, which belongs to no group.
  int spare_place() const { return slots() * kLanes; }

  // Lays out a list of links, unless it is the same as last time. `kNobody` marks padding.
  void set_links(Shape given, const int32_t* lender_of, const int32_t* borrower_of) {
    if (holds(given, lender_of, borrower_of)) return;
    reset(given);
    for (int pair = 0; pair < shape.pairs; ++pair) {
      if (lender_of[pair] == kNobody) continue;
      const bool known_lender = unsigned(lender_of[pair]) < unsigned(shape.lenders);
      const bool known_borrower = unsigned(borrower_of[pair]) < unsigned(shape.borrowers);
      if (!known_lender || !known_borrower) throw std::invalid_argument("a link has no such bank");
      ++degrees_[lender_of[pair]];
    }
    form_groups();
    for (int pair = 0; pair < shape.pairs; ++pair) {
      const int lender = lender_of[pair];
      places[pair] = lender == kNobody ? spare_place() : next_places_[lender];
      if (lender == kNobody) continue;
      next_places_[lender] += stride(lender);
      borrower_at(places[pair]) = borrower_of[pair];
    }
    last_lenders_.assign(lender_of, lender_of + shape.pairs);
    last_borrowers_.assign(borrower_of, borrower_of + shape.pairs);
    has_last_ = true;
  }

  // Lays out the pairs of a matrix whose limit is not zero.
  void set_matrix(Shape given, const double* limits) {
    reset(given);
    const int width = shape.borrowers;
    for (int lender = 0; lender < shape.lenders; ++lender) {
      const double* row = limits + lender * width;
      degrees_[lender] = int(std::count_if(row, row + width, [](double x) { return x != 0; }));
    }
    form_groups();
    const int spare = spare_place();
    for (int lender = 0; lender < shape.lenders; ++lender) {
      const int step = stride(lender);
      int offset = next_places_[lender] - spare;
      for (int borrower = 0; borrower < width; ++borrower) {
        // Limits are zero at random, so arithmetic is faster here than a branch.
        const int pair = lender * width + borrower;
        const int open = limits[pair] != 0;
        const int place = spare + open * offset;
        places[pair] = place;
        borrower_at(place) = borrower;
        offset += open * step;
      }
    }
  }

 private:
  static constexpr int kMostLinksInALane = 96;

  std::vector<int32_t> degrees_;
  std::vector<int32_t> next_places_;  // where each lender's next link goes
  std::vector<int32_t> last_lenders_;
  std::vector<int32_t> last_borrowers_;
  bool has_last_ = false;

  int stride(int lender) const { return degrees_[lender] > kMostLinksInALane ? 1 : kLanes; }
  int32_t& borrower_at(int place) { return reinterpret_cast<int32_t*>(borrowers.data())[place]; }

  bool holds(Shape given, const int32_t* lender_of, const int32_t* borrower_of) const {
    return has_last_ && given.lenders == shape.lenders && given.borrowers == shape.borrowers &&
           given.pairs == shape.pairs &&
           std::equal(last_lenders_.begin(), last_lenders_.end(), lender_of) &&
           std::equal(last_borrowers_.begin(), last_borrowers_.end(), borrower_of);
  }

  void reset(Shape given) {
    has_last_ = false;
    shape = given;
    degrees_.assign(shape.lenders, 0);
    next_places_.resize(shape.lenders);
    places.resize(shape.pairs);
  }

  // Gives each lender with few links a lane, in order of degree, by a counting sort.
  void sort_into_lanes() {
    const int widest = std::min(shape.dense ? shape.borrowers : shape.pairs, kMostLinksInALane);
    const auto has_few = [&](int degree) { return degree > 0 && degree <= kMostLinksInALane; };
    std::array<int, kMostLinksInALane + 2> next_seats;
    std::fill_n(next_seats.begin(), widest + 2, 0);
    int count = 0;
    for (const int degree : degrees_) {
      if (!has_few(degree)) continue;
      ++next_seats[degree + 1];
      ++count;
    }
    next_seats[0] = vectors_for(count) * kLanes - count;  // the shortest group has the spare lanes
    for (int degree = 1; degree <= widest; ++degree) next_seats[degree] += next_seats[degree - 1];

    Indices nobody;
    nobody.fill(kNobody);
    lenders.assign(vectors_for(count), nobody);
    for (int lender = 0; lender < shape.lenders; ++lender) {
      if (!has_few(degrees_[lender])) continue;
      const unsigned seat = next_seats[degrees_[lender]]++;
      lenders[seat / kLanes][seat % kLanes] = lender;
    }
  }

  void form_groups() {
    sort_into_lanes();
    groups.clear();
    int slot = 0;
    for (const Indices& members : lenders) {
      for (int lane = 0; lane < kLanes; ++lane) {
        if (members[lane] != kNobody) next_places_[members[lane]] = slot * kLanes + lane;
      }
      groups.push_back({slot, degrees_[members.back()], false});
      slot += groups.back().slots;
    }
    for (int lender = 0; lender < shape.lenders; ++lender) {
      if (degrees_[lender] <= kMostLinksInALane) continue;
      next_places_[lender] = slot * kLanes;
      lenders.emplace_back().fill(lender);
      groups.push_back({slot, vectors_for(degrees_[lender]), true});
      slot += groups.back().slots;
    }
    Indices spare;
    for (int lane = 0; lane < kLanes; ++lane) spare[lane] = borrower_vectors() * kLanes + lane;
    borrowers.assign(slot + 1, spare);
  }
};

}  // namespace lendjax
